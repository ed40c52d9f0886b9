"""The keeper's event loop. asyncio would triple the memory of a process meant to be tiny."""

import heapq
import selectors
import time
import traceback
from collections.abc import Callable

from sbxd.guest.wire import Channel

Callback = Callable[[], None]


class Timer:
    def __init__(self, due: float, callback: Callback) -> None:
        self.due = due
        self.callback: Callback | None = callback

    def __lt__(self, other: "Timer") -> bool:
        return self.due < other.due


class Loop:
    def __init__(self) -> None:
        self._selector = selectors.DefaultSelector()
        self._watched: dict[int, dict[int, Callback]] = {}
        self._timers: list[Timer] = []
        self._cancelled = 0

    def on_readable(self, fd: int, callback: Callback | None) -> None:
        self._watch(fd, selectors.EVENT_READ, callback)

    def on_writable(self, fd: int, callback: Callback | None) -> None:
        self._watch(fd, selectors.EVENT_WRITE, callback)

    def forget(self, fd: int) -> None:
        """Call this before closing a descriptor."""
        if self._watched.pop(fd, None):
            self._selector.unregister(fd)

    def _watch(self, fd: int, event: int, callback: Callback | None) -> None:
        before = self._watched.get(fd, {})
        after = {other: call for other, call in before.items() if other != event}
        if callback:
            after[event] = callback
        if not after:
            self.forget(fd)
            return
        if not before:
            self._selector.register(fd, sum(after))
        elif before.keys() != after.keys():
            self._selector.modify(fd, sum(after))
        self._watched[fd] = after

    def send(self, channel: Channel, payload: bytes, fds: list[int] | None = None) -> None:
        def flush() -> None:
            channel.flush()
            if not channel.backlog:
                self.on_writable(channel.fd, None)

        channel.send(payload, fds)
        if channel.backlog:
            self.on_writable(channel.fd, flush)

    def later(self, secs: float, callback: Callback) -> Timer:
        timer = Timer(time.monotonic() + secs, callback)
        heapq.heappush(self._timers, timer)
        return timer

    def cancel(self, timer: Timer | None) -> None:
        if timer and timer.callback:
            timer.callback = None
            self._cancelled += 1
            if self._cancelled > 64 + len(self._timers) // 2:
                self._timers = sorted(timer for timer in self._timers if timer.callback)
                self._cancelled = 0

    def step(self) -> None:
        while self._timers and not self._timers[0].callback:
            heapq.heappop(self._timers)
        wait = min(self._timers[0].due - time.monotonic(), 86400) if self._timers else None
        ready = [(key.fd, events) for key, events in self._selector.select(wait)]
        # Looked up before any callback runs: one may close a descriptor and reuse its number.
        due = [
            (fd, event, callback)
            for fd, events in ready
            for event, callback in self._watched[fd].items()
            if events & event
        ]
        for fd, event, callback in due:
            if self._watched.get(fd, {}).get(event) is callback:
                _guarded(callback)
        while self._timers and self._timers[0].due <= time.monotonic():
            timer = heapq.heappop(self._timers)
            if call := timer.callback:
                timer.callback = None
                _guarded(call)


def _guarded(callback: Callback) -> None:
    """A fault over one command must not end everyone else's."""
    try:
        callback()
    except Exception:
        try:  # noqa: SIM105
            traceback.print_exc()
        except OSError:
            pass  # the log's disk is full
