"""The RPC methods, a module per family. Every module here is loaded at start."""
