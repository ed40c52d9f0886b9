"""The keeper: launches runtimes, copies output, holds deadlines and remembers exit statuses.

It decides nothing. One daemon at a time gives it orders, as marshalled dicts, and a new daemon
is told everything that it holds. It leaves when it has no daemon and nothing to hold.
An old keeper serves a new daemon after an upgrade, so orders and events only ever gain fields.
"""

import marshal
import os
import signal
import socket
import sys
from contextlib import suppress
from typing import Any

from sbxd.guest.wire import Channel, close_all
from sbxd.keeper.guests import HeldGuest
from sbxd.keeper.jobs import HeldJob
from sbxd.keeper.loop import Loop

PROTOCOL = 1


class Server:
    def __init__(self, listener: socket.socket) -> None:
        self.loop = Loop()
        self.listener = listener
        self.daemon: Channel | None = None
        self.guests: dict[str, HeldGuest] = {}
        self.jobs: dict[str, HeldJob] = {}

    def emit(self, event: dict[str, Any], fds: dict[str, int]) -> None:
        if self.daemon:
            payload = marshal.dumps({**event, "fds": list(fds)}, 4)
            self.loop.send(self.daemon, payload, list(fds.values()))

    def accept(self) -> None:
        # The next daemon waits until the last one's orders are all carried out.
        self.loop.forget(self.listener.fileno())
        self.daemon = Channel(self.listener.accept()[0].detach())
        self.daemon.sock.setblocking(False)
        self.loop.on_readable(self.daemon.fd, self.readable)
        for guest in self.guests.values():
            state = {"id": guest.id, "note": guest.note, "pid": guest.pid, "gone": guest.gone}
            self.emit({"event": "held_guest", **state}, guest.fds)
        for job in self.jobs.values():
            state = {"guest": job.guest.id, "note": job.note, "last": job.last}
            job.announce("held_job", outcome=job.outcome, **state)
        self.emit({"event": "hello", "protocol": PROTOCOL, "pid": os.getpid()}, {})

    def readable(self) -> None:
        assert self.daemon
        alive = self.daemon.read()
        try:
            while frame := self.daemon.frames.next():
                order = marshal.loads(frame[0])
                self.obey(order, dict(zip(order["fds"], frame[1], strict=True)))
        except ValueError:
            alive = False  # out of descriptors, so what follows cannot be matched with its own
        if not alive:
            self.part()

    def part(self) -> None:
        """The daemon has gone. What no later daemon could adopt goes with it."""
        assert self.daemon
        self.loop.forget(self.daemon.fd)
        self.daemon.close()
        self.daemon = None
        for job in list(self.jobs.values()):
            if not job.note:
                job.stop("signal")
                self.jobs.pop(job.id).forget()
        for guest in self.guests.values():
            if not guest.note:
                guest.destroy()
        self.loop.on_readable(self.listener.fileno(), self.accept)

    def obey(self, order: dict[str, Any], fds: dict[str, int]) -> None:
        guest, job = self.guests.get(order["id"]), self.jobs.get(order["id"])
        match order["op"]:
            case "launch":
                self.launch(order)
            case "spawn":
                self.spawn(order, fds)
                return
            case "listen":
                self.listener.close()
                self.listener = socket.socket(fileno=fds.pop("listener"))
            case "hold" if guest and not guest.gone:
                close_all([guest.fds[name] for name in fds if name in guest.fds])
                guest.fds.update(fds)
                return
            case "note" if guest:
                guest.note = order["note"]
            case "destroy" if guest:
                guest.destroy()
            case "forget" if guest:
                del self.guests[guest.id]
            case "forget" if job:
                self.jobs.pop(job.id).forget()
            case "signal" if job:
                job.guest.tell({"op": "signal", "id": job.id, "signal": order["signal"]})
            case "resize" if job:
                job.guest.tell({"op": "resize", "id": job.id, "size": order["size"]})
            case "stop" if job:
                job.stop(order["reason"])
            case "watch" if job:
                job.watch(order["seen"])
            case "mask" if job:
                job.mask(order["secret"])
            case "write" if job:
                job.write(order["data"], order["eof"], order["ticket"])
            case "write":
                self.emit({"event": "written", "ticket": order["ticket"], "ok": False}, {})
        close_all(list(fds.values()))

    def launch(self, order: dict[str, Any]) -> None:
        guest = self.guests[order["id"]] = HeldGuest(self.loop, self.emit, order["id"])
        try:
            guest.launch(order)
        except (OSError, ValueError) as error:
            guest.failure = "setup", str(error)
            guest.kill()

    def spawn(self, order: dict[str, Any], fds: dict[str, int]) -> None:
        guest = self.guests.get(order["guest"])
        if guest is None:  # gone and forgotten while this order was on its way
            guest = HeldGuest(self.loop, self.emit, order["guest"])
            guest.gone = True
        job = self.jobs[order["id"]] = guest.jobs[order["id"]] = HeldJob(guest, order, fds)
        try:
            if guest.leaving or not guest.channel:
                job.finish(refusal=("stopped", "the sandbox has stopped"))
            else:
                job.start()
        except OSError as error:
            job.finish(refusal=("spawn", str(error)))

    def reap(self, woken: int) -> None:
        os.read(woken, 4096)
        with suppress(ChildProcessError):
            while pid := os.waitpid(-1, os.WNOHANG)[0]:
                for guest in self.guests.values():
                    if guest.launcher == pid:
                        guest.reaped()

    def serve(self) -> None:
        woken, wake = os.pipe()
        os.set_blocking(wake, False)
        signal.set_wakeup_fd(wake, warn_on_full_buffer=False)
        signal.signal(signal.SIGCHLD, lambda *_: None)
        self.loop.on_readable(woken, lambda: self.reap(woken))
        self.listener.settimeout(30)
        self.accept()
        while self.daemon or self.jobs or any(g.note or not g.gone for g in self.guests.values()):
            self.loop.step()


def main() -> None:
    if sys.platform == "linux":
        from sbxd.guest import libc

        libc.prctl(libc.PR_SET_NAME, b"sbxd-keeper")
        # runc and crun exit once a guest runs, and a container's PID 1 may never reap it.
        libc.prctl(libc.PR_SET_CHILD_SUBREAPER, 1)
    listener = socket.socket(fileno=int(sys.argv[1]))
    listener.set_inheritable(False)
    Server(listener).serve()
