"""One client: its calls run side by side, and end when it leaves."""

import socket
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass, field

import anyio
import msgspec
from anyio.abc import TaskGroup

from sbxd.core import Core
from sbxd.errors import LimitExceeded
from sbxd.guest import wire
from sbxd.logs import logged
from sbxd.rpc import dispatch, limits
from sbxd.rpc.dispatch import Dispatcher, Request, Response
from sbxd.rpc.framing import Lines
from sbxd.rpc.registry import Call

_READ = 1 << 18
_MAX_FDS = 16
_SMALL = 1 << 16
# A client may close its sending half and wait, as socat does. No event tells a later full close.
_PROBE_SECS = 0.1


@dataclass
class Budget:
    """What all connections share."""

    buffered: int = 0


@dataclass
class _Exchange:
    """A Peer for the calls of one message."""

    connection: "Connection"
    fds: list[int]
    later: list[Callable[[], Awaitable[None]]] = field(default_factory=list)

    async def notify(self, method: str, params: object) -> None:
        await self.connection.send({"jsonrpc": "2.0", "method": method, "params": params})

    def after_reply(self, work: Callable[[], Awaitable[None]]) -> None:
        self.later.append(work)

    def take_fds(self) -> list[int]:
        fds, self.fds = self.fds, []
        return fds


class Connection:
    def __init__(
        self, core: Core, dispatcher: Dispatcher, sock: socket.socket, budget: Budget
    ) -> None:
        self._core = core
        self._dispatcher = dispatcher
        self._sock = sock
        self._budget = budget
        self._lines = Lines(limits.MAX_MESSAGE)
        self._fds: list[int] = []
        self._sending = anyio.Lock(fast_acquire=True)
        self._unsent = 0
        self._calls = 0
        self._idle = anyio.Event()
        self._scope = anyio.CancelScope()

    async def serve(self) -> None:
        try:
            with self._scope:
                async with anyio.create_task_group() as tasks:
                    await self._read(tasks)
                    await self._linger()
                    tasks.cancel_scope.cancel()
        finally:
            self._budget.buffered -= self._lines.buffered
            wire.close_all(self._fds)
            self._sock.close()

    async def _read(self, tasks: TaskGroup) -> None:
        while True:
            await anyio.wait_readable(self._sock)
            if self._unsent > limits.MAX_MESSAGE:
                # It sends calls but reads no answers, so take no more until it does.
                async with self._sending:
                    continue
            try:
                data, fds, _ = wire.receive(self._sock, _READ)
            except BlockingIOError:
                continue
            except OSError:
                return
            self._fds += fds
            if len(self._fds) > _MAX_FDS:
                return
            before = self._lines.buffered
            room = before < _SMALL or self._budget.buffered < limits.MAX_BUFFERED
            lines = self._lines.feed(data or b"\n", room)
            self._budget.buffered += self._lines.buffered - before
            for line in lines:
                await self._take(line, tasks)
            if not data:
                return

    async def _take(self, line: bytes | None, tasks: TaskGroup) -> None:
        if line is None:
            error = LimitExceeded(
                f"a message may be at most {limits.MAX_MESSAGE >> 20} MiB, and all unfinished "
                f"ones together {limits.MAX_BUFFERED >> 20} MiB",
                "send data in chunks, with process.write or file.write",
            )
            await self.send(dispatch.failure(None, error))
            return
        items, batch = dispatch.parse(line)
        exchange, self._fds = _Exchange(self, self._fds), []
        if self._calls + len(items) > limits.MAX_CALLS:
            wire.close_all(exchange.fds)
            error = LimitExceeded(f"at most {limits.MAX_CALLS} calls may be open on a connection")
            refusals = [
                dispatch.failure(item.id, error) if isinstance(item, Request) else item
                for item in items
                if not (isinstance(item, Request) and item.notification)
            ]
            await self._reply(refusals, batch)
            return
        asked: list[Request | Response] = []
        for item in items:
            self._calls += 1
            if isinstance(item, Request) and item.notification:
                # Its sender has no reason to stay, so it does not end with the connection.
                self._core.background(self._notification, item)
            else:
                asked.append(item)
        if asked:
            tasks.start_soon(self._exchange, exchange, asked, batch)
        else:
            wire.close_all(exchange.fds)

    async def _notification(self, request: Request) -> None:
        try:
            await self._dispatcher.answer(Call(self._core, _Exchange(self, [])), request)
        finally:
            self._done(1)

    async def _exchange(
        self, exchange: _Exchange, items: list[Request | Response], batch: bool
    ) -> None:
        responses = [item for item in items if not isinstance(item, Request)]
        requests = [item for item in items if isinstance(item, Request)]

        async def answer(request: Request) -> None:
            responses.append(await self._dispatcher.answer(Call(self._core, exchange), request))

        try:
            if len(requests) == 1:
                await answer(requests[0])
            else:
                async with anyio.create_task_group() as members:
                    for request in requests:
                        members.start_soon(answer, request)
            await self._reply(responses, batch)
            if exchange.later:
                async with anyio.create_task_group() as streams:
                    for work in exchange.later:
                        streams.start_soon(logged, work)
        finally:
            wire.close_all(exchange.take_fds())
            self._done(len(items))

    def _done(self, calls: int) -> None:
        self._calls -= calls
        if not self._calls:
            self._idle.set()

    async def _reply(self, responses: list[Response], batch: bool) -> None:
        if responses:
            await self.send(responses if batch else responses[0])

    async def send(self, message: object) -> None:
        data = memoryview(msgspec.json.encode(message) + b"\n")
        size = len(data)
        self._unsent += size
        try:
            async with self._sending:
                while data:
                    with suppress(BlockingIOError):
                        data = data[self._sock.send(data) :]
                    if data:
                        await anyio.wait_writable(self._sock)
        except OSError:
            self._scope.cancel()
            await anyio.lowlevel.checkpoint()
        finally:
            self._unsent -= size

    async def _linger(self) -> None:
        self._idle = anyio.Event()
        while self._calls:
            with anyio.move_on_after(_PROBE_SECS):
                await self._idle.wait()
            try:
                self._sock.send(b"")
            except BlockingIOError:
                continue
            except OSError:
                return
