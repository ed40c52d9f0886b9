"""The daemon's dealings with systemd. Where there is none, each of them does nothing."""

import os
import socket
from contextlib import suppress

import anyio

from sbxd.host import programs

_CALL_SECS = 30
_MANAGER = (
    "org.freedesktop.systemd1",
    "/org/freedesktop/systemd1",
    "org.freedesktop.systemd1.Manager",
)
# Taken out of the environment, so that no program we start can speak for us.
_NOTIFY_SOCKET = os.environ.pop("NOTIFY_SOCKET", "")


class Refused(Exception):
    """systemd is absent, or said no."""


def booted() -> bool:
    return os.path.isdir("/run/systemd/system")


def is_service() -> bool:
    """Whether systemd started this very process, and so must go on finding it in its cgroup."""
    return bool(_NOTIFY_SOCKET) or os.environ.get("SYSTEMD_EXEC_PID") == str(os.getpid())


def notify_ready() -> None:
    if _NOTIFY_SOCKET:
        address = "\0" + _NOTIFY_SOCKET[1:] if _NOTIFY_SOCKET[0] == "@" else _NOTIFY_SOCKET
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
            sock.sendto(b"READY=1", address)


async def _ask(program: str, *args: str) -> str:
    path = programs.system(program)
    if not path or not booted():
        raise Refused("systemd is not running")
    # Not the inherited variable: MCP hosts drop it, and `su` leaves another user's.
    runtime = f"/run/user/{os.geteuid()}"
    if os.path.isdir(f"{runtime}/systemd"):
        manager = "--user"
    elif os.geteuid() == 0:
        manager = "--system"
    else:
        raise Refused("this user has no systemd instance")
    with anyio.move_on_after(_CALL_SECS):
        env = {"XDG_RUNTIME_DIR": runtime}
        done = await anyio.run_process([path, manager, *args], env=env, check=False)
        if done.returncode:
            raise Refused(f"systemd refused: {done.stderr.decode(errors='replace').strip()}")
        return done.stdout.decode(errors="replace").strip()
    raise Refused("systemd did not answer")


async def start_scope(name: str, pids: list[int]) -> None:
    """Queue a job that moves processes into a new delegated scope, which ends with the last."""
    properties = (
        ("Description", "s", "sbxd sandboxes"),
        ("Delegate", "b", "true"),
        ("CollectMode", "s", "inactive-or-failed"),
        ("PIDs", "au", str(len(pids)), *map(str, pids)),
    )
    words = [word for entry in properties for word in entry]
    call = ("StartTransientUnit", "ssa(sv)a(sa(sv))", name, "fail", str(len(properties)))
    await _ask("busctl", "call", *_MANAGER, *call, *words, "0")


async def join(unit: str, subgroup: str, pid: int) -> None:
    """Only systemd can move a process out of a login session, whose cgroup is root's."""
    call = ("AttachProcessesToUnit", "ssau", unit, subgroup, "1", str(pid))
    await _ask("busctl", "call", *_MANAGER, *call)


async def delegates(unit: str, cgroup: str) -> bool:
    """Whether that unit has this cgroup, a path below the mount, and has handed it over."""
    with suppress(Refused):
        facts = await _ask("systemctl", "show", "-p", "Delegate,ControlGroup", "--", unit)
        return {*facts.splitlines()} == {"Delegate=yes", f"ControlGroup={cgroup}"}
    return False
