"""From a Plan to an OCI bundle."""

import os
from abc import abstractmethod
from typing import Any

import msgspec

from sbxd.backends import seccomp
from sbxd.backends.launch import Site
from sbxd.backends.namespaced import MASKED_PATHS, READ_ONLY_PATHS, Namespaced
from sbxd.backends.oci import spec
from sbxd.policy.plan import HOSTNAME, Mount

_SAFE = ["nosuid", "nodev"]
_DEVICES = ("null", "zero", "full", "random", "urandom", "tty")


def _kernel_mounts() -> list[spec.Mount]:
    pts = ["nosuid", "noexec", "newinstance", "ptmxmode=0666", "mode=0620"]
    return [
        spec.Mount("/proc", "proc", "proc", [*_SAFE, "noexec"]),
        spec.Mount("/dev", "tmpfs", "tmpfs", ["nosuid", "mode=755", "size=64k"]),
        spec.Mount("/dev/pts", "devpts", "devpts", pts),
        spec.Mount("/dev/shm", "tmpfs", "tmpfs", [*_SAFE, "mode=1777"]),
    ]


def _locked_flags(path: str) -> list[str]:
    """A user namespace may not clear these, and older runtimes try to when they remount."""
    names = {"ST_NOEXEC": "noexec", "ST_NOATIME": "noatime", "ST_NODIRATIME": "nodiratime"}
    try:
        flags = os.statvfs(path).f_flag
    except OSError:
        return []
    locked = [option for name, option in names.items() if flags & getattr(os, name)]
    return [*locked, "ro"] if flags & os.ST_RDONLY else locked


def _mount(mount: Mount) -> spec.Mount:
    access = [] if mount.writable else ["ro"]
    if mount.kind == "bind":
        # Plain `ro` would leave whatever is mounted below the source writable.
        access += ["rro"] if mount.is_dir and not mount.writable else []
        # Without `rprivate`, so would be whatever the host mounts there later.
        options = ["rbind", "rprivate", *_SAFE, *_locked_flags(mount.source), *access]
        return spec.Mount(mount.target, "bind", mount.source, list(dict.fromkeys(options)))
    return spec.Mount(mount.target, "tmpfs", "tmpfs", [*_SAFE, "mode=755", *access])


class Bundled(Namespaced):
    @abstractmethod
    def host_ids(self, site: Site) -> tuple[int, int]:
        """The user and group, as the runtime sees them."""

    def spec(self, site: Site) -> spec.Spec:
        plan = site.plan
        namespaces = ["user", "pid", "mount", "uts", "ipc", "cgroup"]
        namespaces += [] if plan.network.kind == "inherit" else ["network"]
        read_only = list(READ_ONLY_PATHS)
        if self.as_root:
            # Instead of its parts: crun would copy those before it has made them read-only.
            read_only = ["/proc", *(f"/dev/{name}" for name in _DEVICES)]
        uid, gid = self.host_ids(site)
        return spec.Spec(
            oci_version=spec.VERSION,
            hostname=HOSTNAME,
            process=spec.Process(
                args=self.guest_argv(site),
                cwd="/",
                env=[f"HOME={plan.home}"],
                user=spec.User(0, 0),
                capabilities=spec.Capabilities(*[plan.capabilities] * 3),
                no_new_privileges=True,
                terminal=site.terminal,
                apparmor_profile=plan.apparmor_profile,
            ),
            root=spec.Root("rootfs", plan.read_only_root),
            mounts=_kernel_mounts() + [_mount(mount) for mount in self.mounts(site)],
            linux=spec.Linux(
                namespaces=[spec.Namespace(name) for name in namespaces],
                masked_paths=list(MASKED_PATHS),
                readonly_paths=read_only,
                uid_mappings=[spec.IdMapping(0, uid, 1)],
                gid_mappings=[spec.IdMapping(0, gid, 1)],
                seccomp=seccomp.default(),
            ),
        )

    def files(self, site: Site) -> dict[str, bytes | str | None]:
        return {
            **super().files(site),
            "config.json": msgspec.json.encode(self.spec(site)),
            "rootfs": None,
            **{f"rootfs{path}": target for path, target in self.root_links(site.plan)},
        }

    def describe(self, site: Site) -> dict[str, Any]:
        return {"spec": msgspec.to_builtins(self.spec(site))}
