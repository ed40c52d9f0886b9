"""The Python client. Import its public names from `sbxctl`."""
