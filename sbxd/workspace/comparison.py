"""How an overlay's upper layer differs from the workspace. Only what a command touched is read."""

import os
import stat
import time
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass

from sbxd.errors import LimitExceeded
from sbxd.workspace.patch import quoted
from sbxd.workspace.store import Header, Mark
from sbxd.workspace.tree import ABSENT, Entry, Tree, is_dir, lineage, parent_of, signature

_CLOCK_REALTIME_COARSE = 5
_MAX_DEPTH = 128  # each directory is opened from the root, so depth costs its square
# Up to this size, a file that the host only touched or wrote anew is told from one that it changed.
_MAX_DIGESTED = 8 << 20


def file_clock() -> int:
    """No file written from now on gets an earlier time. It lags the true clock by up to a tick."""
    return time.clock_gettime_ns(_CLOCK_REALTIME_COARSE)


@dataclass
class Difference:
    path: bytes
    old: Entry | None  # on the host now
    new: Entry | None  # as the sandbox sees it
    conflict: bool = False
    protected: bool = False


def _carried(entry: Entry | None) -> Entry | None:
    """An upper entry as it would be applied. Whiteouts, sockets and pipes are no entry."""
    if entry is None or is_dir(entry) or stat.S_ISLNK(entry.mode):
        return entry
    return entry if stat.S_ISREG(entry.mode) else None


class Comparison:
    def __init__(
        self, header: Header, marks: dict[bytes, Mark], upper: Tree, host: Tree, live: bool
    ) -> None:
        self.marks = marks
        self.upper = upper
        self.host = host
        self.spare_name = f".sbxd-{header.sandbox}".encode()  # apply's, for what it is writing
        self._started = header.started_ns
        self._live = live
        self._now = file_clock()
        self._moved: dict[bytes, bool] = {}

    def differences(self) -> list[Difference]:
        """What is pending, parents before children. Each path's mark is brought up to date."""
        found: dict[bytes, Difference] = {}
        dormant: dict[bytes, Difference] = {}  # settled directories that the host lacks
        unseen = []
        for difference in self._walk():
            path, old, new = difference.path, difference.old, difference.new
            mark = self.marks.get(path)
            if mark and mark.settled == signature(new):
                if is_dir(new) and not is_dir(old):
                    dormant[path] = difference
                continue
            with suppress(FileNotFoundError):  # a running command has just removed it
                if self._same(difference):
                    self.settle(difference, old)
                    continue
                if not mark:
                    self.marks[path] = self._first_mark(difference)
                    unseen.append(difference)
                found[path] = difference
        self._find_host_deletions(unseen, found)
        for difference in list(found.values()):
            difference.conflict = self.host_moved(difference, difference.old)
            for path in lineage(difference.path) if dormant and difference.new else ():
                if needed := dormant.pop(path, None):
                    found[path], needed.conflict = needed, True
        return sorted(found.values(), key=lambda difference: difference.path.split(b"/"))

    def _walk(self) -> list[Difference]:
        # Removing a file that `apply` has since put on the host may leave no whiteout.
        shared = defaultdict(set)
        for path, mark in self.marks.items():
            if path and mark.base:
                shared[parent_of(path)].add(os.path.basename(path))
        pairs, todo = [], [(b"", False)]
        while todo:
            path, hides = todo.pop()
            if path.count(b"/") >= _MAX_DEPTH:
                raise LimitExceeded(
                    f"a changed path is over {_MAX_DEPTH} levels deep: {quoted(path[:60])}...",
                    "these changes can only be discarded",
                )
            raw, old = self.upper.entry(path), self.host.entry(path)
            new = _carried(raw)
            if raw and old and not new and stat.S_IFMT(raw.mode) == stat.S_IFMT(old.mode):
                continue  # the host's own pipe or socket
            pairs.append(Difference(path, old, new))
            names = shared[path]
            with suppress(FileNotFoundError, NotADirectoryError):
                if is_dir(new):
                    names |= self.upper.names(path)
                    hides = hides or self.upper.attribute(path, "user.overlay.opaque") == b"y"
                hides = hides or not is_dir(new)
                if hides and is_dir(old):
                    names |= self.host.names(path)
            names.discard(self.spare_name)
            todo += [(os.path.join(path, name), hides) for name in names]
        for path in self.marks.keys() - {pair.path for pair in pairs}:
            del self.marks[path]
        return sorted(pairs, key=lambda pair: os.path.split(pair.path))

    def _same(self, difference: Difference) -> bool:
        path, old, new = difference.path, difference.old, difference.new
        if not old or not new:
            return old is new
        if old.mode != new.mode or is_dir(new):
            return old.mode == new.mode
        return old.size == new.size and self.host.digest(path, old) == self.upper.digest(path, new)

    def _first_mark(self, difference: Difference) -> Mark:
        """Nothing was recorded at the start, so the change time must tell what the host did."""
        old, new = difference.old, difference.new
        if not old:
            return Mark(ABSENT)
        if old.ctime >= self._started and (is_dir(new) or not is_dir(old)):
            return Mark(None)
        if not is_dir(old) and any(map(self._renamed, lineage(parent_of(difference.path)))):
            return Mark(None)
        # Replacing one name of a file moves the change time of its others.
        wanted = old.links > 1 or (new and old.size <= _MAX_DIGESTED)
        readable = wanted and stat.S_ISREG(old.mode)
        return Mark(signature(old), self.host.digest(difference.path, old) if readable else b"")

    def _renamed(self, directory: bytes) -> bool:
        """Renaming a directory moves its change time alone. Adding a child moves both its times."""
        if directory not in self._moved:
            found = self.host.entry(directory)
            self._moved[directory] = bool(found and found.mtime != found.ctime >= self._started)
        return self._moved[directory]

    def _find_host_deletions(
        self, unseen: list[Difference], found: dict[bytes, Difference]
    ) -> None:
        """What overlayfs copied up was once on the host, unless the command then renamed it."""
        renamed = {(d.old.size, d.old.mtime) for d in found.values() if d.old}
        for difference in unseen:
            path, new = difference.path, difference.new
            if difference.old or not new or stat.S_ISLNK(new.mode):
                continue
            if not is_dir(new) and (new.links > 1 or (new.size, new.mtime) in renamed):
                continue
            above = next(filter(None, map(self.host.entry, lineage(parent_of(path)))))
            with suppress(FileNotFoundError):
                copied = self.upper.attribute(path, "user.overlay.origin") is not None
                if copied and above.ctime >= self._started:
                    self.marks[path].base = None

    def host_moved(self, difference: Difference, now: Entry | None) -> bool:
        """Whether the host's entry is no longer the one that the command started from."""
        mark = self.marks[difference.path]
        if mark.base is None or mark.base == signature(now):
            return mark.base is None
        if not now:  # between a directory and anything else, `apply` removes before it creates
            return not (mark.base and stat.S_ISDIR(mark.base[0]) != is_dir(difference.new))
        if mark.digest and (mark.base[0], mark.base[2]) == (now.mode, now.size):
            return mark.digest != self.host.digest(difference.path, now)
        return True

    def settle(self, difference: Difference, on_host: Entry | None) -> None:
        """Leave this path out from now on, until the sandbox changes it again."""
        new = difference.new
        # Another write within the same tick would leave the signature as it is.
        unsure = self._live and new and not is_dir(new) and new.ctime >= self._now
        settled = None if unsure else signature(new)
        self.marks[difference.path] = Mark(signature(on_host), settled=settled)
