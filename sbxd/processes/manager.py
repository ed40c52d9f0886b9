"""Starting commands, following them to their end, and finding them again."""

from __future__ import annotations

import os
import time
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import anyio
import msgspec
import structlog

from sbxd import scope
from sbxd.backends.launch import Command, Streams
from sbxd.backends.sandbox import Sandbox
from sbxd.backends.starter import new_id
from sbxd.errors import Conflict, SetupFailed, StorageFailed
from sbxd.keeper.handles import Exit
from sbxd.logs import logged
from sbxd.planner import Planned
from sbxd.processes.archive import Archive
from sbxd.processes.output import STREAMS, memory_file
from sbxd.processes.process import Process
from sbxd.processes.record import OutputMode, Record, Usage
from sbxd.processes.records import Records
from sbxd.terminal.lines import as_typed

if TYPE_CHECKING:
    from sbxd.core import Core

log = structlog.get_logger()

_SETUP_OUTPUT = 1 << 14


@dataclass(frozen=True)
class Request:
    argv: list[str] | str  # text is a shell command
    id: str | None = None
    cwd: str | None = None
    env: dict[str, str] = field(default_factory=dict)
    stdin: bytes = b""
    keep_stdin: bool = False
    merge_stderr: bool = False
    timeout: float | None = None  # 0 is none; None leaves it to the policy
    default_timeout: float | None = None  # if the policy has none either
    terminal: tuple[int, int] | None = None  # rows, columns
    output: OutputMode = "file"
    agent: str | None = None
    fds: dict[str, int] = field(default_factory=dict)  # see Streams.fds


def _printable(text: str) -> str:
    return os.fsencode(text).decode(errors="replace")


class Processes:
    def __init__(self, core: Core) -> None:
        self._core = core
        self.records = Records(core.settings.state_dir)
        self._archive = Archive(core.settings, self.records)
        self.running: dict[str, Process] = {}
        self._starting: dict[str, anyio.Event] = {}

    async def start(self, request: Request, where: Planned | Sandbox) -> Process:
        """Run a command in a long-lived sandbox, or in a fresh one. An id runs at most once.

        Nothing is awaited after the spawn, so a cancelled caller has started nothing. Await
        `confirm` to learn whether the command could start.
        """
        self._core.mend()
        id = request.id or new_id("p")
        while id in self._starting:
            await self._starting[id].wait()
        if request.id and (known := self._find(id)):
            if (known.record.agent, known.record.argv) != (request.agent, self._argv(request)):
                raise Conflict(f"the id {id} is taken", "choose another, or leave it out")
            return known
        self._starting[id] = anyio.Event()
        try:
            if isinstance(where, Sandbox):
                return await self._spawn(id, request, where, last=False)
            if not request.cwd and where.here:
                request = replace(request, cwd=where.here)
            terminal = bool(request.terminal)
            sandbox = await self._core.sandboxes.claim(where, request.agent, terminal=terminal)
            try:
                await self.set_up(sandbox)
                self._core.sandboxes.save(sandbox)
                return await self._spawn(id, request, sandbox, last=True)
            except BaseException:
                sandbox.guest.destroy()
                raise
        finally:
            self._starting.pop(id).set()

    async def set_up(self, sandbox: Sandbox) -> None:
        """Run a new sandbox's `setup_command`, if it has one."""
        if not sandbox.plan.setup_command:
            return
        request = Request(sandbox.plan.setup_command, agent=sandbox.site.agent, merge_stderr=True)
        process = await self._spawn(new_id("p"), request, sandbox, last=False)
        await self.see_through(process)
        record = process.record
        if record.exit_code != 0:
            output = process.output.excerpt("stdout", _SETUP_OUTPUT, record.stdout_bytes, True).text
            how = f"ended by {record.ended_by}" if record.ended_by else f"exit {record.exit_code}"
            raise SetupFailed(
                f"setup_command failed ({how}): {output.strip()}",
                f"`sbxctl logs {record.id}` shows all its output",
                process=record.id,
                exit_code=record.exit_code,
                output=output,
            )

    @staticmethod
    def _argv(request: Request) -> list[str]:
        words = ["sh", "-c", request.argv] if isinstance(request.argv, str) else request.argv
        return [word if word.isascii() else _printable(word) for word in words]

    async def _spawn(self, id: str, request: Request, sandbox: Sandbox, last: bool) -> Process:
        plan, backend = sandbox.plan, sandbox.backend
        argv = sandbox.shell_argv(request.argv) if isinstance(request.argv, str) else request.argv
        command = Command(id, argv, request.env, sandbox.cwd(request.cwd), request.terminal)
        record = Record(
            id=id,
            argv=self._argv(request),
            cwd=command.cwd,
            agent=request.agent,
            sandbox=sandbox.id,
            backend=backend.name,
            terminal=bool(request.terminal),
            terminal_size=request.terminal,
            output=request.output,
            started_at=time.time(),
            usage=Usage(),
            enforcement=backend.enforcement(plan),
            warnings=[*plan.warnings, *backend.warnings(plan)],
            policy=sandbox.policy,
        )
        process = Process(record, self._archive.output_of(record), sandbox)
        timeouts = (request.timeout, plan.timeout, request.default_timeout)
        try:
            for stream in STREAMS if request.output == "memory" else ():
                process.output.fds[stream] = memory_file()
            stores = {f"store_{stream}": fd for stream, fd in process.output.fds.items()}
            for service in self._core.services:
                service.on_start(process)
            process.job = await sandbox.spawn(
                command,
                Streams(
                    stdin=as_typed(request.stdin) if request.terminal else request.stdin,
                    keep_stdin=request.keep_stdin,
                    merge=request.merge_stderr,
                    output_path=process.output.path,
                    max_output_bytes=plan.max_output_bytes,
                    fds={**request.fds, **stores},
                ),
                timeout=next((secs for secs in timeouts if secs is not None), None),
                last=last,
                note=msgspec.json.encode(record),
            )
        except BaseException:
            process.output.remove()
            raise
        self._follow(process)
        return process

    async def confirm(self, process: Process) -> None:
        """Wait until the command has started, and raise if it never will."""
        if job := process.job:
            await job.started.wait()
            if job.exit and job.exit.refusal:
                await process.finished.wait()
                job.exit.raise_refusal()

    async def see_through(self, process: Process) -> None:
        """Wait for a command on behalf of its only caller. If that one leaves, it is killed."""
        try:
            await process.finished.wait()
        finally:
            if not self._core.leaving:
                process.stop()
        if process.job and process.job.exit:
            process.job.exit.raise_refusal()

    def _follow(self, process: Process) -> None:
        self.running[process.id] = process
        with suppress(StorageFailed):  # the keeper has a copy, and this is tried again at the end
            self.records.put(process.record)
        self._core.background(self._finish, process)

    async def _finish(self, process: Process) -> None:
        job, sandbox = process.job, process.sandbox
        assert job
        outcome = await job.wait()
        try:
            process.conclude(outcome)
            if sandbox and not outcome.refusal:
                await logged(self._settle, process, sandbox, outcome)
            for service in self._core.services if sandbox else ():
                await logged(service.on_finish, process)
        except anyio.get_cancelled_exc_class():
            return  # the daemon is leaving, and the keeper tells the next one
        if outcome.refusal:  # it never ran
            process.output.remove()
            with suppress(StorageFailed):
                self._archive.delete(process.id)
        else:
            self._archive.store(process)
        if sandbox and job.last:
            self._core.sandboxes.release(sandbox)
        del self.running[process.id]
        process.finished.set()
        log.debug("finished", id=process.id, status=process.record.status)
        await anyio.lowlevel.checkpoint()  # the caller gets its answer before the tidying
        job.forget()
        # This one stays however large it is: its caller may not have read it yet.
        self._archive.prune(lambda id: id == process.id or self._is_held(id))

    async def _settle(self, process: Process, sandbox: Sandbox, outcome: Exit) -> None:
        assert process.job
        if (settled := await sandbox.settle(process.job, outcome)) is not outcome:
            process.conclude(msgspec.structs.replace(settled, output_error=None))
        if process.record.status == "lost":
            cause = sandbox.guest.failure[1] if sandbox.guest.failure else "its sandbox was killed"
            process.record.warnings.append(f"the command was lost: {cause}")

    def _is_held(self, id: str) -> bool:
        return any(service.holds(id) for service in self._core.services)

    def _find(self, id: str) -> Process | None:
        return self.running.get(id) or self._archive.find(id)

    def get(self, id: str, viewer: scope.Scoped = scope.ADMIN, control: bool = False) -> Process:
        self._admit(id, viewer, control)
        process = self._find(id)
        assert process
        return process

    def _admit(self, id: str, viewer: scope.Scoped, control: bool) -> None:
        process = self.running.get(id) or self._archive.held.get(id)
        owner = (process.record.agent,) if process else self.records.owner(id)
        if not owner:
            raise scope.unknown("process", id)
        viewer.admit("process", id, owner[0], control)

    def remove(self, id: str, viewer: scope.Scoped = scope.ADMIN) -> None:
        self._admit(id, viewer, control=True)
        if id in self.running:
            raise Conflict(f"process {id} is still running", "kill it first, or pass `force`")
        if self._is_held(id):
            raise Conflict(f"process {id} has pending changes", "apply or discard them first")
        self._archive.delete(id)

    def newest(
        self, viewer: scope.Scoped, limit: int, before: str | None = None, running: bool = False
    ) -> tuple[list[Record], list[str]]:
        """Records, and the ids of damaged ones."""
        agents = None if viewer.unrestricted else (viewer.agent,)
        records, damaged = self.records.newest(limit, before, running, agents)
        known = {**self._archive.held, **self.running}
        return [known[r.id].snapshot() if r.id in known else r for r in records], damaged

    def measure(self, process: Process) -> Usage:
        usage = process.snapshot().usage
        for service in self._core.services if process.running and process.sandbox else ():
            service.measure(process, usage)
        return usage

    def inside(self, sandbox_id: str) -> list[Process]:
        return [p for p in self.running.values() if p.record.sandbox == sandbox_id]

    async def wait_for_all(self, sandbox_id: str) -> None:
        for process in self.inside(sandbox_id):
            await process.finished.wait()

    def restore(self) -> None:
        """Start the records afresh if their file is gone, with the commands that still run."""
        if self.records.deleted:
            self.records.open()
            for process in self.running.values():
                self.records.put(process.record)

    def adopt(self) -> None:
        """Take over the keeper's commands, and mark as lost those that it does not have."""
        for job in list(self._core.keeper.jobs.values()):
            if not job.note:
                continue  # a helper that a service has just started
            record = msgspec.json.decode(job.note, type=Record)
            with suppress(StorageFailed):
                if (stored := self.records.get(job.id)) and stored.status != "running":
                    job.forget()
                    continue
            process = Process(
                record,
                self._archive.output_of(record),
                self._core.sandboxes.claimed.get(job.guest_id),
            )
            process.job = job
            for stream in STREAMS if record.output == "memory" else ():
                process.output.fds[stream] = job.fds.pop(f"store_{stream}")
            for service in self._core.services if process.sandbox else ():
                service.on_start(process)
            self._follow(process)
        for record in self.records.newest(-1, None, True, None)[0]:
            if record.id not in self.running:
                lost = Process(record, self._archive.output_of(record))
                lost.conclude(Exit(reason="lost"))
                record.warnings.append("the command was lost: the host or the keeper went down")
                lost.finished.set()
                self._archive.store(lost)
