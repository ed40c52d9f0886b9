"""The work on one review's files. It blocks, and runs in a thread or as a program of its own."""

import errno
import fcntl
import os
import sys
from contextlib import ExitStack, closing
from typing import Literal

import msgspec
from msgspec import Struct

from sbxd.errors import Conflict, NotFound, SbxdError, StorageFailed
from sbxd.policy import git
from sbxd.policy.plan import within
from sbxd.policy.view import View
from sbxd.workspace import apply, patch, store
from sbxd.workspace.changes import Change, Omission, RefusedChange, change_of, name_of
from sbxd.workspace.comparison import Comparison, Difference
from sbxd.workspace.tree import Entry, Tree, is_dir, lineage

_OBSTACLES = {
    errno.ENOTEMPTY: "the directory still holds something on the host",
    errno.ENOENT: "its directory is missing on the host",
    errno.ENOTDIR: "the host has a file or symlink in place of its directory",
}


class Order(Struct, kw_only=True):
    action: Literal["count", "diff", "apply", "discard"]
    paths: list[str] | None = None
    force: bool = False
    patch_bytes: int | None = None  # None is no patch
    binary: bool = True


class Task(Struct):
    order: Order
    directory: str
    header: store.Header
    live: bool  # its sandbox still runs


class Outcome(Struct):
    changes: list[Change] = []  # shown, applied or discarded
    refused: list[RefusedChange] = []
    patch: bytes = b""
    pending: int = 0
    locked_out: bool = False  # a file's own mode was in the way


def _git_paths(workspace: str) -> list[str]:
    """What a sandbox started now would protect."""
    view = View()
    repository = git.inspect(view, workspace)
    traces = map(view.trace, repository.protected + repository.absent)
    paths = [path for real, links in traces for path in (real, *dict(links))]
    return [path for path in paths if within(path, workspace)]


def _in_git_directory(path: bytes) -> bool:
    return b".git" in path.lower().split(b"/")


class _Work:
    def __init__(self, task: Task, upper: Tree, host: Tree) -> None:
        self.task, self.order, self.workspace = task, task.order, task.header.workspace
        self.ledger = store.load(task.directory, store.LEDGER, store.Ledger) or store.Ledger()
        self.comparison = Comparison(task.header, self.ledger.marks, upper, host, task.live)
        self.pending = self.comparison.differences()
        self.outcome = Outcome()

    def save(self) -> None:
        store.save(self.task.directory, store.LEDGER, self.ledger)

    def _relative(self, path: str) -> bytes:
        return os.fsencode(path[len(self.workspace) + 1 :])

    def _flag_protected(self) -> None:
        # Once `apply` has begun, a repository on the host may be one that it has half written.
        if not self.ledger.apply_began:
            self.ledger.protected = [self._relative(path) for path in _git_paths(self.workspace)]
        protected = {*map(self._relative, self.task.header.protected), *self.ledger.protected}
        above = {parent for path in protected for parent in lineage(path)}
        for d in self.pending:
            diverts = d.path in above and d.new is not None and not is_dir(d.new)
            d.protected = diverts or not protected.isdisjoint(lineage(d.path))

    def _chosen(self) -> list[Difference]:
        if self.order.paths is None:
            return self.pending
        # Settled paths count too, so that an interrupted call can be repeated as it was.
        known = {name_of(path): path for path in self.ledger.marks}
        known |= {os.fsdecode(path): path for path in self.ledger.marks if path}
        roots = set()
        for given in self.order.paths:
            name = os.path.normpath(given)
            if within(name, self.workspace):
                name = os.path.relpath(name, self.workspace)
            if name not in known:
                raise NotFound(
                    f"{self.task.header.id} changed nothing at {given[:200]!r}",
                    f"paths count from {self.workspace}; "
                    f"`sbxctl diff --summary {self.task.header.id}` lists them",
                )
            roots.add(known[name])
        return [d for d in self.pending if not roots.isdisjoint(lineage(d.path))]

    def _with_parents(self, chosen: list[Difference], creating: bool) -> list[Difference]:
        """Add the directories that must be created for these, or that must stay for them."""
        paths = {d.path for d in chosen}
        above = {path for d in chosen if (d.new if creating else d.old) for path in lineage(d.path)}
        return [
            d
            for d in self.pending
            if d.path in paths or (d.path in above and not (is_dir(d.old) if creating else d.new))
        ]

    def _blob(self, tree: Tree, path: bytes, entry: Entry | None) -> patch.Blob | None:
        mode = entry and patch.git_mode(entry.mode)
        return patch.Blob(mode, tree.content(path, entry)) if entry and mode else None

    def _part(self, d: Difference, room: int) -> bytes | Omission:
        if d.protected:
            return "protected"
        # `git apply` rejects a whole patch for one such path.
        asked = any(_in_git_directory(os.fsencode(path)) for path in self.order.paths or ())
        if _in_git_directory(d.path) and not asked:
            return "git_directory"
        if any(side and not is_dir(side) and side.size > room for side in (d.old, d.new)):
            return "too_large"
        old = self._blob(self.comparison.host, d.path, d.old)
        new = self._blob(self.comparison.upper, d.path, d.new)
        part = patch.render(d.path, old, new, self.order.binary)
        return "too_large" if len(part) > room else part or "not_in_git"

    def diff(self) -> None:
        self._flag_protected()
        text = bytearray()
        for difference in self._chosen():
            change = change_of(difference)
            try:
                if self.order.patch_bytes is not None:
                    part = self._part(difference, self.order.patch_bytes - len(text))
                    if isinstance(part, bytes):
                        text += part
                    else:
                        change.omitted = part
            except FileNotFoundError:  # a running command has just removed it
                continue
            self.outcome.changes.append(change)
        self.outcome.patch = bytes(text)

    def _write(self, difference: Difference) -> RefusedChange | None:
        name = name_of(difference.path)
        if difference.protected:
            return RefusedChange(name, "protected", "it is protected")
        try:
            if difference.conflict and not self.order.force:
                raise apply.HostMoved
            apply.write(self.comparison, difference, self.order.force)
        except apply.HostMoved:
            return RefusedChange(name, "conflict", "it has changed on the host")
        except OSError as error:
            self.outcome.locked_out |= error.errno == errno.EACCES
            if obstacle := _OBSTACLES.get(error.errno or 0):
                return RefusedChange(name, "conflict", obstacle)
            return RefusedChange(name, "failed", error.strerror or str(error))
        return None

    def apply(self) -> None:
        self._flag_protected()
        chosen = self._with_parents(self._chosen(), creating=True)
        self.ledger.apply_began = True
        self.save()  # our own writes are about to move the host's change times
        for difference in apply.in_order(chosen):
            if refusal := self._write(difference):
                self.outcome.refused.append(refusal)
            else:
                self._done(difference)

    def discard(self) -> None:
        for difference in self._with_parents(self._chosen(), creating=False):
            if self.ledger.apply_began:
                apply.clear_spare(self.comparison, difference.path)
            self.comparison.settle(difference, difference.old)
            self._done(difference)

    def _done(self, difference: Difference) -> None:
        self.outcome.changes.append(change_of(difference))
        self.outcome.pending -= 1


def _workspace(header: store.Header) -> Tree:
    try:
        return Tree(header.workspace)
    except (FileNotFoundError, NotADirectoryError):
        raise Conflict(
            f"the workspace {header.workspace} is gone, or a symlink stands in its way",
            f"put it back, or run `sbxctl discard {header.id}`",
        ) from None


def perform(task: Task) -> Outcome:
    """Raises PermissionError if a file's mode kept it from starting at all."""
    try:
        with ExitStack() as stack:
            lock = os.open(task.directory, os.O_RDONLY)
            stack.callback(os.close, lock)
            fcntl.flock(lock, fcntl.LOCK_EX)  # a killed daemon's `main` may still be at work
            upper = stack.enter_context(closing(Tree(f"{task.directory}/upper")))
            work = _Work(task, upper, stack.enter_context(closing(_workspace(task.header))))
            work.outcome.pending = len(work.pending)
            actions = {"diff": work.diff, "apply": work.apply, "discard": work.discard}
            if action := actions.get(task.order.action):
                action()
            if work.outcome.pending or task.live:
                try:
                    work.save()
                except StorageFailed:
                    if task.order.action != "diff":  # looking must work on a full disk
                        raise
            return work.outcome
    except OSError as error:
        if error.errno == errno.EACCES and os.geteuid() != 0:
            raise
        where = f"{name_of(os.fsencode(error.filename))}: " if error.filename else ""
        raise StorageFailed(
            f"cannot read the changes of {task.header.id}: {where}{error.strerror}",
            "try again" if task.live else f"they are in {task.directory}/upper",
        ) from None


def main() -> None:
    """Answers with an Outcome, or with an error's kind, message and hint."""
    answer: object
    try:
        answer = perform(msgspec.msgpack.decode(sys.stdin.buffer.read(), type=Task))
    except SbxdError as error:
        answer = error.kind, error.message, error.hint
    sys.stdout.buffer.write(msgspec.msgpack.encode(answer))


if __name__ == "__main__":
    main()
