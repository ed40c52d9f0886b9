"""Container engines, driven through their command-line clients."""
