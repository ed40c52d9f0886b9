"""Tools for models. Each is made of RPC methods, so the same visibility rules hold."""
