"""Where the socket, state and config are. The client and the daemon must agree on it."""

import os


def _variable(name: str) -> str | None:
    value = os.environ.get(name)
    return os.path.abspath(os.path.expanduser(value)) if value else None


def _xdg(name: str, fallback: str) -> str:
    value = os.environ.get(name, "")
    return value if os.path.isabs(value) else fallback


def _is_ours(path: str) -> bool:
    try:
        return os.stat(path).st_uid == os.geteuid()
    except OSError:
        return False


def default_socket() -> str:
    # MCP hosts and cron drop XDG_RUNTIME_DIR, and `su` leaves another user's in place.
    for directory in (_xdg("XDG_RUNTIME_DIR", ""), f"/run/user/{os.geteuid()}"):
        if _is_ours(directory):
            return os.path.join(directory, "sbxd", "sbxd.sock")
    return f"/tmp/sbxd-{os.geteuid()}/sbxd.sock"


def default_state_dir() -> str:
    return os.path.join(_xdg("XDG_STATE_HOME", os.path.expanduser("~/.local/state")), "sbxd")


def default_config() -> str:
    directory = _xdg("XDG_CONFIG_HOME", os.path.expanduser("~/.config"))
    return os.path.join(directory, "sbxd", "config.toml")


def socket_path() -> str:
    return _variable("SBXD_SOCKET") or default_socket()


def state_dir() -> str:
    return _variable("SBXD_STATE_DIR") or default_state_dir()


def config_path() -> str:
    return _variable("SBXD_CONFIG") or default_config()


def make_socket_dirs(socket: str) -> None:
    """Make the socket's directory, and the private one beside the socket that goes with it."""
    parent = os.path.dirname(socket)
    for directory in (parent, socket + ".d"):
        os.makedirs(directory, 0o700, exist_ok=True)
        found = os.lstat(directory)
        # Anyone can make a directory in /tmp before we do.
        shared = directory == parent and socket != default_socket()
        if not shared and (found.st_uid != os.geteuid() or found.st_mode & 0o022):
            raise PermissionError(13, "another user owns it or can write to it", directory)
