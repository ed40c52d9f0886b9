"""What the guest does once, before it takes commands. Its settings, all optional:

links      (path, target) symlinks to make in private directories
expect     (path, device, inode) of each bind mount, as the Plan saw its source
protected  paths that must still be read-only mounts whenever a command starts
seatbelt   the path of the Seatbelt profile that the guest runs under
filters    seccomp programs for each command, but not for the guest
apparmor   the profile to run under
landlock   the arguments of sbxd.guest.landlock.restrict
own_filter a seccomp program for the guest too, where the runtime loads none
gvisor     present where terminals need sbxd.guest.gvisor_tty
"""

from __future__ import annotations

import posix as os
import sys

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_protected: dict[str, tuple[int, int, int] | None] = {}


class Refused(Exception):
    """The arguments are an error kind and a message."""


def prepare(settings: dict[str, Any]) -> None:
    if sys.platform == "linux":
        from . import libc

        if profile := settings.get("apparmor"):
            from . import apparmor

            if problem := apparmor.enter(profile):
                raise Refused("setup", problem)
        # Commands share our uid. This keeps them out of our memory and descriptors.
        libc.prctl(libc.PR_SET_DUMPABLE, 0)
        libc.prctl(libc.PR_SET_NAME, b"sbxd-guest")
        if os.getpid() != 1:
            libc.prctl(libc.PR_SET_CHILD_SUBREAPER, 1)
        if program := settings.get("own_filter"):
            libc.load_filter(program)
    if "seatbelt" in settings:
        from . import darwin

        if gap := darwin.enter(settings["seatbelt"]):
            raise Refused("setup", gap)
    for path, device, inode in settings.get("expect", ()):
        # Another sandbox could have swapped a source for a symlink since it was validated.
        found = os.stat(path)
        if (found.st_dev, found.st_ino) != (device, inode):
            raise Refused("stale", f"{path} was replaced while the sandbox was being built")
    for path, target in settings.get("links", ()):
        from os import makedirs

        makedirs(path.rpartition("/")[0], exist_ok=True)
        os.symlink(target, path)
    for path in settings.get("protected", ()):
        _protected[path] = _state(path)
    if sys.platform == "linux" and settings.get("landlock"):
        from . import landlock

        try:
            landlock.restrict(*settings["landlock"])
        except OSError as error:
            raise Refused("setup", f"cannot apply Landlock: {error}") from None


def check_protection() -> None:
    """The kernel drops a mount when the host deletes or renames over its mount point."""
    for path, state in _protected.items():
        if _state(path) != state:
            raise Refused("stale", f"{path} was replaced on the host and is no longer protected")


def _state(path: str) -> tuple[int, int, int] | None:
    try:
        found = os.stat(path)
        return found.st_dev, found.st_ino, os.statvfs(path).f_flag & os.ST_RDONLY
    except OSError:
        return None
