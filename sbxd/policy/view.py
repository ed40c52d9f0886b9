"""Looking at the host while remembering what was seen.

A Plan is right for as long as everything it was made from looks the same, so `unchanged` both
validates a cached Plan and is the check before a warm sandbox is handed over.
"""

import errno
import os
import stat

_MAX_FILE = 1 << 20
_MAX_HOPS = 40

Link = tuple[str, str]


def _lstat(path: str) -> os.stat_result | None:
    try:
        return os.lstat(path)
    except OSError:
        return None


def _identity(found: os.stat_result | None, exact: bool) -> tuple[int, ...]:
    if found is None:
        return ()
    # Inode numbers are reused at once, so only the change time tells a replacement apart.
    if exact or stat.S_ISLNK(found.st_mode):
        return found.st_dev, found.st_ino, found.st_mode, found.st_ctime_ns, found.st_size
    return found.st_dev, found.st_ino, found.st_mode


class View:
    def __init__(self) -> None:
        self._seen: dict[str, tuple[bool, tuple[int, ...]]] = {}
        self._targets: dict[str, str | None] = {}  # of symlinks, and None for other paths
        self.closed: set[str] = set()  # directories whose mode kept us from looking inside

    def lstat(self, path: str, exact: bool = False) -> os.stat_result | None:
        """With `exact`, any change to the file counts, and not only its replacement."""
        try:
            found = os.lstat(path)
        except OSError as error:
            found = None
            if error.errno == errno.EACCES:
                self.closed.add(os.path.dirname(path))
        if path not in self._seen or (exact and not self._seen[path][0]):
            self._seen[path] = exact, _identity(found, exact)
        return found

    def identity(self, path: str, exact: bool = False) -> tuple[int, ...]:
        return _identity(self.lstat(path, exact), exact)

    def unchanged(self) -> bool:
        for path, (exact, seen) in self._seen.items():
            if seen:
                if _identity(_lstat(path), exact) != seen:
                    return False
            # Most of what is watched is absent, and this finds that out without an exception.
            elif os.access(path, os.F_OK, follow_symlinks=False):
                return False
        return True

    def include(self, other: "View") -> None:
        """Depend on all that another view has seen."""
        self._seen.update(other._seen)

    def trace(self, path: str) -> tuple[str, list[Link]]:
        """The real path, and each symlink on the way there. What is missing is kept as it is."""
        real, pending = "", path.split("/")[::-1]
        links: list[Link] = []
        while pending:
            name = pending.pop()
            if name == "..":
                real = real.rpartition("/")[0]
            elif name not in ("", "."):
                step = f"{real}/{name}"
                if len(links) < _MAX_HOPS and (target := self._link(step)):
                    links.append((step, target))
                    pending += target.split("/")[::-1]
                    step = "" if target.startswith("/") else real
                real = step
        return real or "/", links

    def _link(self, path: str) -> str | None:
        if path not in self._targets:
            # Below a missing directory there is nothing to watch but that directory.
            if self._seen.get(path.rpartition("/")[0], (False, (0,)))[1] == ():
                return None
            found = self.lstat(path)
            is_link = found and stat.S_ISLNK(found.st_mode)
            self._targets[path] = os.readlink(path) if is_link else None
        return self._targets[path]

    def real(self, path: str) -> str:
        return self.trace(path)[0]

    def _mode(self, path: str) -> int:
        found = _lstat(self.real(path))
        return found.st_mode if found and not stat.S_ISLNK(found.st_mode) else 0

    def exists(self, path: str) -> bool:
        return bool(self._mode(path))

    def is_dir(self, path: str) -> bool:
        return stat.S_ISDIR(self._mode(path))

    def is_file(self, path: str) -> bool:
        return stat.S_ISREG(self._mode(path))

    def names(self, path: str) -> list[str]:
        """A directory's entries, or none if it cannot be listed."""
        self.lstat(self.real(path), exact=True)
        try:
            return sorted(os.listdir(path))
        except OSError as error:
            if error.errno == errno.EACCES:
                self.closed.add(self.real(path))
            return []

    def read(self, path: str) -> bytes:
        self.lstat(self.real(path), exact=True)
        with open(os.open(path, os.O_RDONLY | os.O_NONBLOCK), "rb") as file:
            if not stat.S_ISREG(os.fstat(file.fileno()).st_mode):
                raise OSError(errno.EINVAL, "it is not a regular file")
            data = file.read(_MAX_FILE + 1)
        if len(data) > _MAX_FILE:
            raise OSError(errno.EFBIG, "it is larger than 1 MiB")
        return data

    def text(self, path: str) -> str:
        """A small file's text, or none if it cannot be read."""
        try:
            return os.fsdecode(self.read(path)).replace("\0", "").strip()
        except OSError:
            return ""
