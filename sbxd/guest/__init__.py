"""Code that runs inside a sandbox: standard library and relative imports only.

Every sandbox pays for what `main` imports, so those modules take `posix` in place of `os`.
"""
