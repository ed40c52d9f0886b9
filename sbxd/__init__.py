"""The sbxd daemon. Nothing in this package is public: drive it through its socket."""
