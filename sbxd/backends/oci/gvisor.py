"""gVisor: commands run on runsc's own kernel, and make no system call to the host's."""

import copy
import glob
import os
import stat
from typing import Any

import anyio
import msgspec
import structlog
from msgspec.structs import replace

from sbxd.backends import kit, seccomp, seccomp_file, starter
from sbxd.backends.base import Host
from sbxd.backends.launch import Command, Launch, Site, Streams
from sbxd.backends.namespaced import CODE_DIR
from sbxd.backends.oci import spec
from sbxd.backends.oci.bundle import Bundled
from sbxd.backends.sandbox import Sandbox
from sbxd.errors import BackendUnavailable, LaunchFailed, NotSupported
from sbxd.host import programs
from sbxd.policy.model import Network
from sbxd.policy.plan import SBXD_DIR, Mount, Plan, covering, within

log = structlog.get_logger()

_PLATFORMS = ("systrap", "ptrace")  # the faster first
_STATE = "state"  # relative, as runsc puts its socket in /tmp if the name is too long
_CONSOLE = "console.sock"
_DOOR = "door/guest.sock"
_SLOW = "gVisor's systrap platform does not start here, so the slower ptrace runs"
_OLD = "this runsc is too old for `ls FILE`, `ls -l` and `stat`; install one from 2024 or later"


class _State(msgspec.Struct, rename="camel"):
    gofer_pid: int


def _network(plan: Plan) -> str:
    return "host" if plan.network.kind == "inherit" else "none"


def _mode(mount: Mount) -> int:
    return mount.identity[2] if mount.identity else 0


class Gvisor(Bundled):
    name = "gvisor"
    install_hint = "install the runsc package"
    honours = Bundled.honours - {"apparmor_profile"}  # runsc ignores it
    own_kernel = True
    loopback = "relay"  # its sockets exist only in its own kernel
    pty = "relay"

    def __init__(self, host: Host) -> None:
        super().__init__(host)
        self.platforms: dict[str, str] = {}  # by runsc's network mode
        self._trivial: Plan | None = None
        self._locks = {mode: anyio.Lock() for mode in ("none", "host")}
        self._fallback: str | None = None  # why, from the first one on
        self._lists_files: bool | None = None

    def candidates(self) -> list[str]:
        return list(filter(None, [programs.find("runsc")]))

    def check(self, plan: Plan) -> None:
        super().check(plan)
        if plan.seccomp_profile is not None:
            profile = seccomp_file.load(plan.seccomp_profile, plan.capabilities)[0]
            if "SCMP_ACT_LOG" in (profile.default_action, *(r.action for r in profile.syscalls)):
                raise NotSupported(
                    "seccomp_profile: gVisor has no SCMP_ACT_LOG", "use SCMP_ACT_ALLOW instead"
                )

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
                self.platforms[mode], self._lists_files = platform, candidate._lists_files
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
        slow = self.once(_SLOW) if self.platforms.get(_network(plan)) == "ptrace" else []
        return slow + ([] if self._lists_files else self.once(_OLD))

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
        if site.terminal:
            door = os.path.dirname(_DOOR)
            source = os.path.join(site.directory, door)
            mounts.append(Mount("bind", f"{SBXD_DIR}/{door}", "sbxd", source))
        return mounts

    def files(self, site: Site) -> dict[str, bytes | str | None]:
        own = [m.source for m in self.mounts(site) if m.is_dir and within(m.source, site.directory)]
        return {**super().files(site), **dict.fromkeys(own)}

    def spec(self, site: Site) -> spec.Spec:
        shared = super().spec(site)
        for mount in shared.mounts:
            # runsc refuses `rro`. Its own read-only mounts cover all that is below the source.
            mount.options = [option for option in mount.options if option != "rro"]
        namespaces = [space for space in shared.linux.namespaces if space.type != "user"]
        return replace(shared, linux=spec.Linux(namespaces, [], []))

    def guest_argv(self, site: Site, control_fd: int = 0) -> list[str]:
        if site.terminal:
            return kit.argv(CODE_DIR, "door", f"{SBXD_DIR}/{_DOOR}")
        return super().guest_argv(site, control_fd)  # only stdio gets into a gVisor sandbox

    def guest_settings(self, site: Site) -> dict[str, Any]:
        # Files have other inode numbers inside, so `start` compares them on the host.
        settings = {**super().guest_settings(site), "expect": [], "gvisor": True}
        return {**settings, "own_filter": seccomp.to_bpf(seccomp.for_gvisor())}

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
        argv += [f"--platform={platform}", f"--network={mode}", "--log=log"]
        granted = any(m.kind == "bind" and stat.S_ISSOCK(_mode(m)) for m in site.plan.mounts)
        argv += ["--host-uds=open", "run"] if granted or site.terminal else ["run"]
        if site.terminal:
            argv = kit.argv(self.host.kit.code, "door", _DOOR, *argv, "--console-socket", _CONSOLE)
        argv += [] if site.by_hand else ["--detach"]
        return Launch(
            argv=[*argv, site.id],
            guest=self.guest_settings(site),
            files=self.files(site),
            premounts=self._special_masks(site.plan),
            control_fd=0,
            console_socket=_CONSOLE if site.terminal else None,
        )

    def _special_masks(self, plan: Plan) -> list[list[str]]:
        """runsc opens a file's mount point, which fails on a socket and hangs on a FIFO."""
        premounts = []
        for mount in plan.mounts:
            special = stat.S_ISSOCK(_mode(mount)) or stat.S_ISFIFO(_mode(mount))
            above = special and covering(plan.mounts, os.path.dirname(mount.target))
            if mount.kind == "mask" and above and above.kind == "bind":
                path = above.source + mount.target.removeprefix(above.target)
                premounts.append(["--bind", self.host.kit.locked_file, path])
        return premounts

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
        if self._lists_files is None:  # so this is the first probe's sandbox
            self._lists_files = await _lists_files(sandbox)
        return sandbox


async def _lists_files(sandbox: Sandbox) -> bool:
    """Until 2023, gVisor rejected AT_NO_AUTOMOUNT, which coreutils 9 passes to statx."""
    command = Command(starter.new_id("h"), ["ls", "-d", "/"])
    job = await sandbox.spawn(command, Streams(), timeout=30)
    outcome = await job.wait()
    job.forget()
    return outcome.returncode == 0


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
