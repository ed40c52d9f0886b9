"""What the Linux runtimes have in common: they show a Plan's tree with the guest as PID 1."""

import os
import sys
from abc import abstractmethod
from typing import Any, ClassVar, Literal

from sbxd.backends import kit, landlock, seccomp, seccomp_file
from sbxd.backends.base import LIMIT_KEYS, Backend, Host
from sbxd.backends.launch import Enforcement, Site
from sbxd.backends.sandbox import Sandbox
from sbxd.errors import BackendUnavailable
from sbxd.host import apparmor
from sbxd.policy.plan import SBXD_DIR, Mount, Plan, covering

CODE_DIR = f"{SBXD_DIR}/code"
_GITCONFIG = f"{SBXD_DIR}/gitconfig"

MASKED_PATHS = (
    *("/proc/acpi", "/proc/asound", "/proc/kcore", "/proc/keys", "/proc/latency_stats"),
    *("/proc/timer_list", "/proc/sched_debug", "/proc/scsi", "/sys/firmware"),
    # Guarded by their owner alone, which a sandbox started by root is.
    *("/proc/kpagecount", "/proc/kpageflags", "/proc/kpagecgroup", "/proc/slabinfo"),
    *("/proc/vmallocinfo", "/proc/pagetypeinfo"),
)
READ_ONLY_PATHS = ("/proc/bus", "/proc/fs", "/proc/irq", "/proc/sys", "/proc/sysrq-trigger")


class NamespacedSandbox(Sandbox):
    def base_env(self) -> dict[str, str]:
        return {
            **super().base_env(),
            "GIT_CONFIG_SYSTEM": _GITCONFIG,
            # As uid 0, tar would try to restore owners that do not exist in here.
            "TAR_OPTIONS": "--no-same-owner",
        }

    def helper_argv(self, module: str, *args: str) -> list[str]:
        return kit.argv(CODE_DIR, module, *args)


class Namespaced(Backend):
    honours = LIMIT_KEYS | frozenset(
        {"fs_read_allow", "fs_write_allow", "fs_deny", "mounts", "capabilities_add", "cap_drop"}
        | {"preset=restricted", "preset=baseline", "preset=privileged"}
        | {"workspace_access=read-only", "workspace_access=review", "workspace_access=none"}
        | {
            "network=deny",
            "network=inherit",
        }
        | {"syscall_policy=inherit", "syscall_policy=strict", "seccomp_profile", "apparmor_profile"}
        | {"network=allow_hosts", "publish"}
        | {"read_only_root=true", "read_only_root=false"}
    )
    sandbox_class = NamespacedSandbox
    loopback: ClassVar[Literal["passed", "relay"]] = "passed"

    def __init__(self, host: Host) -> None:
        super().__init__(host)
        self.program = ""
        # Inside, uid 0 is then the host's root, and owns the host's /proc entries and devices.
        self.as_root = os.geteuid() == 0
        self._said: set[str] = set()

    @abstractmethod
    def candidates(self) -> list[str]:
        """The installed programs to try, best first."""

    @property
    def install_hint(self) -> str:
        return f"install the {self.name} package"

    def check(self, plan: Plan) -> None:
        super().check(plan)
        if plan.seccomp_profile is not None:
            seccomp_file.load(plan.seccomp_profile, plan.capabilities)
        if plan.apparmor_profile:
            apparmor.require(plan.apparmor_profile)

    async def probe(self, plan: Plan) -> None:
        if sys.platform != "linux":
            raise BackendUnavailable(f"{self.name} needs Linux")
        failure = BackendUnavailable(f"{self.name} is not installed", self.install_hint)
        for program in self.candidates():
            self.program = program
            try:
                return await self.trial(plan)
            except BackendUnavailable as error:
                failure = error
        self.program = ""
        raise failure

    def status(self) -> dict[str, Any]:
        layer = {} if self.own_kernel else {"landlock": "yes" if landlock.usable() else "no"}
        return {"program": self.program, **layer} if self.program else {}

    def once(self, warning: str) -> list[str]:
        """A warning about the host, for the first command that it concerns."""
        fresh = [] if warning in self._said else [warning]
        self._said.add(warning)
        return fresh

    def enforcement(self, plan: Plan) -> dict[str, Enforcement]:
        network: Enforcement = "none" if plan.network.kind == "inherit" else "enforced"
        # A guest that cannot apply either of these fails its launch.
        layers: dict[str, Enforcement] = {
            "landlock": "enforced" if not self.own_kernel and landlock.usable() else "none",
            **({"apparmor": "enforced"} if plan.apparmor_profile else {}),
        }
        return {"filesystem": "enforced", "network": network, "syscalls": "enforced", **layers}

    def warnings(self, plan: Plan) -> list[str]:
        gap = not self.own_kernel and landlock.gap(plan)
        return self.once(gap) if gap else []

    def mounts(self, site: Site) -> list[Mount]:
        """The Plan's mounts and sbxd's own. Only a directory's mask is still of kind `mask`."""
        own = {
            "/etc": self.host.kit.etc,
            CODE_DIR: self.host.kit.code,
            _GITCONFIG: os.path.join(site.directory, "gitconfig"),
        }
        mounts = [
            Mount("bind", target, "sbxd", source, is_dir=target != _GITCONFIG)
            for target, source in own.items()
        ]
        for mount in site.plan.mounts:
            real_workspace = mount.origin == "workspace" and mount.source == mount.target
            if real_workspace and site.plan.workspace_access == "review":
                raise RuntimeError("a workspace under review was not given its overlay")
            if mount.kind == "mask" and not mount.is_dir:
                # Tools look for their credentials unasked, and give up on one they cannot read.
                quiet = mount.origin == "credentials"
                source = self.host.kit.empty_file if quiet else self.host.kit.locked_file
                mount = Mount("bind", mount.target, mount.origin, source, is_dir=False)
            mounts.append(mount)
        return mounts

    def files(self, site: Site) -> dict[str, bytes | str | None]:
        lines = ["[include]", "path = /etc/gitconfig"]
        # A background gc would be killed with the sandbox, and leave its locks in the repository.
        lines += ["[gc]", "auto = 0", "[maintenance]", "auto = false"]
        for key, value in site.plan.git_identity:
            section, name = key.split(".")
            quoted = value.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n")
            lines += [f"[{section}]", f'{name} = "{quoted}"']
        return {"gitconfig": "\n".join([*lines, ""]).encode()}

    def root_links(self, plan: Plan) -> list[tuple[str, str]]:
        """The symlinks in the root itself. The guest makes those in private directories."""
        return [link for link in plan.links if not covering(plan.mounts, link[0])]

    def guest_argv(self, site: Site, control_fd: int = 3) -> list[str]:
        return kit.argv(CODE_DIR, "by_hand" if site.by_hand else "main", str(control_fd))

    def guest_settings(self, site: Site) -> dict[str, Any]:
        plan = site.plan
        binds = [mount for mount in plan.mounts if mount.kind == "bind" and mount.identity]
        carved = ("git", "policy_file", "fs_deny", "credentials", "sbxd")
        second_layer = not self.own_kernel and landlock.usable()
        return {
            "links": [link for link in plan.links if covering(plan.mounts, link[0])],
            "expect": [(mount.target, *mount.identity[:2]) for mount in binds],
            "protected": [m.target for m in plan.mounts if m.origin in carved and not m.writable],
            "filters": _command_filters(plan),
            "apparmor": plan.apparmor_profile,
            "landlock": landlock.settings(plan, self.mounts(site)) if second_layer else None,
        }


def _command_filters(plan: Plan) -> list[bytes]:
    """What the guest adds for each command. The kernel takes the harshest of all answers."""
    profiles = [] if plan.subprocesses else [seccomp.no_subprocesses()]
    profiles += [seccomp.strict()] if plan.syscall_policy == "strict" else []
    filters = [seccomp.to_bpf(profile) for profile in profiles]
    if plan.seccomp_profile is not None:  # last, as it may forbid loading another
        filters.append(seccomp_file.load(plan.seccomp_profile, plan.capabilities)[1])
    return filters
