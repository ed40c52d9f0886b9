"""The process that holds running commands, so that they outlive the daemon."""
