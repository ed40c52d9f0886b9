"""Code that runs inside a sandbox: standard library and relative imports only."""
