"""Another host, through the system's OpenSSH."""
