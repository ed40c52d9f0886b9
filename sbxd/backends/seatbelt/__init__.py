"""macOS: the guest under `sandbox-exec`."""
