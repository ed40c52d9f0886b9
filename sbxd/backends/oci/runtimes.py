"""runc and crun. Both run detached, so that no runtime process stays beside a sandbox."""

import os
from abc import abstractmethod
from functools import cache
from typing import ClassVar

from sbxd.backends.launch import Launch, Site
from sbxd.backends.oci.bundle import Bundled
from sbxd.host import programs

_CGROUPS = "/sys/fs/cgroup"
_UNIFIED = f"{_CGROUPS}/unified"
_UNIFIED_ONLY = ["-o", "bind,ro,nosuid,nodev,noexec", _UNIFIED, _CGROUPS]
_CONSOLE = "console.sock"


class _Runtime(Bundled):
    flags: ClassVar[tuple[str, ...]]

    def candidates(self) -> list[str]:
        return list(filter(None, [programs.find(self.name)]))

    @abstractmethod
    def premounts(self) -> list[list[str]]:
        """The view of the cgroup tree that this runtime needs. The host's own stays as it is."""

    def host_ids(self, site: Site) -> tuple[int, int]:
        return (0, 0) if site.premounts or self.premounts() else (os.geteuid(), os.getegid())

    def launch(self, site: Site) -> Launch:
        # The runtime's state goes in the bundle, so removing that leaves nothing to delete.
        state = os.path.join(site.directory, "state")
        argv = [self.program, "--root", state, *self.flags, "run", "--no-new-keyring"]
        argv += [] if site.by_hand else ["--detach"]
        argv += ["--console-socket", _CONSOLE] if site.terminal else []
        return Launch(
            argv=[*argv, "--preserve-fds", "1", site.id],
            guest=self.guest_settings(site),
            files=self.files(site),
            premounts=self.premounts(),
            console_socket=_CONSOLE if site.terminal else None,
        )


class Crun(_Runtime):
    name = "crun"
    flags = ("--cgroup-manager=disabled",)

    def premounts(self) -> list[list[str]]:
        # crun refuses a hybrid layout, even when told to leave cgroups alone.
        return [_UNIFIED_ONLY] if _UNIFIED in _cgroup_mounts() else []


class Runc(_Runtime):
    name = "runc"
    flags = ("--rootless=true",)

    def premounts(self) -> list[list[str]]:
        # runc makes a cgroup wherever it may, delegated to sbxd or not, and cannot be told not to.
        points = _cgroup_mounts()
        if _UNIFIED in points:
            return [_UNIFIED_ONLY]
        return [["-o", "remount,bind,ro", point] for point in points]


@cache
def _cgroup_mounts() -> tuple[str, ...]:
    with open("/proc/self/mounts", errors="replace") as table:
        return tuple(row[1] for row in map(str.split, table) if row[2] in ("cgroup", "cgroup2"))
