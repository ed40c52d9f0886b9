"""gVisor: commands run on runsc's own kernel, and make no system call to the host's."""

import copy
import glob
import os
from typing import Any

import anyio
import msgspec
import structlog
from msgspec.structs import replace

from sbxd.backends import seccomp, starter
from sbxd.backends.base import Host
from sbxd.backends.launch import Launch, Site
from sbxd.backends.oci import spec
from sbxd.backends.oci.bundle import Bundled
from sbxd.backends.sandbox import Sandbox
from sbxd.errors import BackendUnavailable, LaunchFailed
from sbxd.host import programs
from sbxd.policy.model import Network
from sbxd.policy.plan import Mount, Plan, covering, within

log = structlog.get_logger()

_PLATFORMS = ("systrap", "ptrace")  # the faster first
_STATE = "state"  # relative, as runsc puts its socket in /tmp if the name is too long


class _State(msgspec.Struct, rename="camel"):
    gofer_pid: int


def _network(plan: Plan) -> str:
    return "host" if plan.network.kind == "inherit" else "none"


class Gvisor(Bundled):
    name = "gvisor"
    install_hint = "install the runsc package"

    def __init__(self, host: Host) -> None:
        super().__init__(host)
        self.platforms: dict[str, str] = {}  # by runsc's network mode
        self._trivial: Plan | None = None
        self._locks = {mode: anyio.Lock() for mode in ("none", "host")}
        self._fallback: str | None = None  # why, from the first one on

    def candidates(self) -> list[str]:
        return list(filter(None, [programs.find("runsc")]))

    async def trial(self, plan: Plan) -> None:
        self._trivial = plan
        await self._find_platform(plan)

    async def _find_platform(self, plan: Plan) -> None:
        """Rootless systrap can fail with host networking alone, so each mode gets its own probe."""
        mode = _network(plan)
        async with self._locks[mode]:
            if mode in self.platforms:
                return
            assert self._trivial
            trivial = replace(self._trivial, network=Network(plan.network.kind))
            failures: list[BackendUnavailable] = []
            for platform in _PLATFORMS:
                candidate = copy.copy(self)
                candidate.platforms = {mode: platform}
                try:
                    await super(Gvisor, candidate).trial(trivial)
                except BackendUnavailable as failure:
                    failures.append(failure)
                    continue
                self.platforms[mode] = platform
                log.info("gvisor_platform", network=mode, platform=platform)
                if failures and self._fallback is None:
                    self._fallback = failures[0].message
                    log.warning("systrap_unavailable", network=mode, reason=self._fallback)
                return
            raise failures[-1]

    def status(self) -> dict[str, Any]:
        keys = {"none": "platform", "host": "platform_with_host_network"}
        return {**super().status(), **{keys[mode]: name for mode, name in self.platforms.items()}}

    def warnings(self, plan: Plan) -> list[str]:
        if self.platforms.get(_network(plan)) != "ptrace":
            return []
        return self.once("gVisor's systrap platform does not start here, so the slower ptrace runs")

    def host_ids(self, site: Site) -> tuple[int, int]:
        return 0, 0

    def mounts(self, site: Site) -> list[Mount]:
        mounts: list[Mount] = []
        for mount in super().mounts(site):
            above = covering(mounts, mount.target)
            if mount.kind != "bind" and above and above.kind == "bind":
                # A tmpfs exists only in gVisor's kernel. Its file server would still hold what
                # lies below, and would make mount points there.
                source = os.path.join(site.directory, "covers", str(len(mounts)))
                mount = Mount("bind", mount.target, mount.origin, source, mount.writable)
            if not within(mount.target, "/sys"):  # gVisor has its own
                mounts.append(mount)
        return mounts

    def files(self, site: Site) -> dict[str, bytes | str | None]:
        covers = os.path.join(site.directory, "covers")
        sources = [mount.source for mount in self.mounts(site) if within(mount.source, covers)]
        return {**super().files(site), **dict.fromkeys(sources)}

    def spec(self, site: Site) -> spec.Spec:
        shared = super().spec(site)
        for mount in shared.mounts:
            # runsc refuses `rro`. Its own read-only mounts cover all that is below the source.
            mount.options = [option for option in mount.options if option != "rro"]
        shared.process.terminal = False
        namespaces = [space for space in shared.linux.namespaces if space.type != "user"]
        return replace(shared, linux=spec.Linux(namespaces, [], []))

    def guest_argv(self, site: Site, control_fd: int = 0) -> list[str]:
        return super().guest_argv(site, control_fd)  # only stdio gets into a gVisor sandbox

    def guest_settings(self, site: Site) -> dict[str, Any]:
        # Files have other inode numbers inside, so `start` compares them on the host.
        own_filter = seccomp.to_bpf(seccomp.for_gvisor())
        return {**super().guest_settings(site), "expect": [], "own_filter": own_filter}

    def launch(self, site: Site) -> Launch:
        mode = _network(site.plan)
        platform = self.platforms.get(mode) or self.platforms.get("none", _PLATFORMS[0])
        # Without this, root's runsc would keep its real privileges, and older releases would
        # listen for orders on the host's abstract sockets.
        argv = [
            programs.system("unshare") or "unshare",
            "-Urm" if mode == "host" else "-Urmn",
            self.program,
        ]
        argv += ["--rootless", "--ignore-cgroups", f"--root={_STATE}", "--overlay2=none"]
        argv += [f"--platform={platform}", f"--network={mode}", "run"]
        argv += [] if site.by_hand else ["--detach"]
        return Launch(
            argv=[*argv, site.id],
            guest=self.guest_settings(site),
            files=self.files(site),
            control_fd=0,
        )

    async def start(self, site: Site) -> Sandbox:
        if _network(site.plan) not in self.platforms:
            await self._find_platform(site.plan)
        sandbox = await super().start(site)
        try:
            _check_sources(site)
        except LaunchFailed:
            sandbox.guest.destroy()
            await sandbox.guest.gone.wait()
            sandbox.guest.forget()
            raise
        return sandbox


def _check_sources(site: Site) -> None:
    """Another sandbox could have swapped a source for a symlink since it was validated."""
    try:
        [name] = glob.glob("*.state", root_dir=os.path.join(site.directory, _STATE))
        with open(os.path.join(site.directory, _STATE, name), "rb") as file:
            root = f"/proc/{msgspec.json.decode(file.read(), type=_State).gofer_pid}/root"
        for mount in site.plan.mounts:
            if mount.kind == "bind" and mount.identity and not within(mount.target, "/sys"):
                found = os.stat(root + mount.target)
                if (found.st_dev, found.st_ino) != mount.identity[:2]:
                    raise starter.Stale(
                        f"{mount.target} was replaced while the sandbox was being built"
                    )
    except (OSError, ValueError, msgspec.DecodeError) as error:
        raise LaunchFailed(
            f"cannot check gVisor's mounts: {error}", "run `sbxctl doctor`"
        ) from None
