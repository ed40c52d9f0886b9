"""Writing changes to the real workspace. Each step is atomic, so any prefix can be resumed."""

import errno
import os
import stat
from contextlib import suppress

from sbxd.workspace.comparison import Comparison, Difference
from sbxd.workspace.tree import Entry, is_dir

_CHUNK = 1 << 20


class HostMoved(Exception):
    """The host changed a path after it was compared."""


def in_order(differences: list[Difference]) -> list[Difference]:
    """Deletions from the leaves up, then everything else from the root down."""
    return [d for d in reversed(differences) if not d.new] + [d for d in differences if d.new]


def _copy(source: int, target: int, size: int) -> None:
    """Holes stay holes, or one sparse file could fill the disk."""
    offset = 0
    while offset < size:
        try:
            offset = os.lseek(source, offset, os.SEEK_DATA)
        except OSError as error:
            if error.errno != errno.ENXIO:
                raise
            break
        data = os.pread(
            source, min(_CHUNK, os.lseek(source, offset, os.SEEK_HOLE) - offset), offset
        )
        if not data:
            break
        offset += os.pwrite(target, data, offset)
    os.ftruncate(target, size)


def _remove(directory: int, name: bytes) -> None:
    try:
        os.unlink(name, dir_fd=directory)
    except IsADirectoryError:
        os.rmdir(name, dir_fd=directory)


def clear_spare(comparison: Comparison, path: bytes) -> None:
    """Remove what an interrupted `write` of this path left beside it."""
    with suppress(OSError):
        _remove(comparison.host.locate(path, afresh=True)[0], comparison.spare_name)


def _build(comparison: Comparison, path: bytes, new: Entry, directory: int) -> None:
    spare = comparison.spare_name
    if stat.S_ISLNK(new.mode):
        os.symlink(comparison.upper.content(path, new), spare, dir_fd=directory)
        return
    if is_dir(new):
        os.mkdir(spare, 0o700, dir_fd=directory)
    flags = os.O_DIRECTORY if is_dir(new) else os.O_WRONLY | os.O_CREAT | os.O_EXCL
    fd = os.open(spare, flags | os.O_NOFOLLOW, 0o600, dir_fd=directory)
    try:
        if not is_dir(new):
            with comparison.upper.file(path) as source:
                _copy(source.fileno(), fd, new.size)
            os.utime(fd, ns=(new.mtime, new.mtime))
        # No patch shows set-user-ID or set-group-ID on a program, so neither is carried over.
        os.fchmod(fd, new.mode & (0o7777 if is_dir(new) else 0o1777))
    finally:
        os.close(fd)


def write(comparison: Comparison, difference: Difference, force: bool) -> None:
    host, path, new = comparison.host, difference.path, difference.new
    clear_spare(comparison, path)
    directory, name = host.locate(path, afresh=True)
    in_place = is_dir(new) and is_dir(difference.old)
    try:
        if new and not in_place:
            _build(comparison, path, new, directory)
        old = host.entry(path)
        if not force and comparison.host_moved(difference, old):
            raise HostMoved
        if new and in_place:
            with host.opened(path, os.O_DIRECTORY) as fd:
                os.fchmod(fd, stat.S_IMODE(new.mode))
        else:
            if old and (not new or is_dir(old) or is_dir(new)):
                _remove(directory, name)
            if new:
                os.rename(comparison.spare_name, name, src_dir_fd=directory, dst_dir_fd=directory)
    except Exception:
        clear_spare(comparison, path)
        raise
    comparison.settle(difference, host.entry(path))
