"""Asking the kernel about this thread's AppArmor profile, and changing it."""

import os


def _attribute() -> str:
    own = "/proc/thread-self/attr/apparmor/current"  # since Linux 5.8
    return own if os.path.exists(own) else "/proc/thread-self/attr/current"


def order(verb: str, name: str) -> None:
    """`changeprofile` enters a profile, and `permprofile` only asks whether that would work."""
    fd = os.open(_attribute(), os.O_WRONLY)
    try:
        os.write(fd, f"{verb} {name}".encode())
    finally:
        os.close(fd)


def _mode(name: str) -> str | None:
    with open(_attribute(), "rb") as file:
        label, _, mode = file.read().decode().strip("\0\n)").rpartition(" (")
    return mode if name in label.split("//&") else None


def enter(name: str) -> str | None:
    """Come under a profile, unless the runtime has seen to that. Returns what is wrong."""
    try:
        if _mode(name) is None:
            order("changeprofile", name)
        mode = _mode(name)
    except OSError as error:
        return f"cannot enter the AppArmor profile {name}: {error.strerror}"
    if mode in ("enforce", "kill"):
        return None
    return f"the AppArmor profile {name} is not enforced (its mode is {mode})"
