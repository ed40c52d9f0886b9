"""Finished commands: storing them, finding them again, and letting the oldest go."""

import os
from collections.abc import Callable
from contextlib import suppress

import structlog

from sbxd.config import Settings
from sbxd.errors import StorageFailed
from sbxd.processes.output import Output
from sbxd.processes.process import Process
from sbxd.processes.record import Record
from sbxd.processes.records import Records

log = structlog.get_logger()

_HELD_COUNT = 256
_HELD_BYTES = 512 << 20


def _bytes_in_memory(process: Process) -> int:
    return sum(os.fstat(fd).st_size for fd in process.output.fds.values())


class Archive:
    def __init__(self, settings: Settings, records: Records) -> None:
        self._settings = settings
        self._records = records
        # Those whose output is in memory, or whose record could not be written.
        self.held: dict[str, Process] = {}

    def output_of(self, record: Record) -> Output:
        return self._files(record.id) if record.output == "file" else Output()

    def _files(self, id: str) -> Output:
        return Output(f"{self._settings.state_dir}/output/{id}")

    def store(self, process: Process) -> None:
        record = process.record
        try:
            wrote = record.stdout_bytes or record.stderr_bytes
            self._records.put(record, process.output.size_on_disk() if wrote else 0)
        except StorageFailed as failure:
            record.warnings.append(f"the record could not be stored: {failure.message}")
            log.error("record_not_stored", id=record.id, reason=failure.message)
            self._hold(process)
        else:
            if process.output.fds:
                self._hold(process)

    def _hold(self, process: Process) -> None:
        held = self.held
        held[process.id] = process
        while len(held) > _HELD_COUNT or (
            len(held) > 1 and sum(map(_bytes_in_memory, held.values())) > _HELD_BYTES
        ):
            output = held.pop(next(iter(held))).output
            if output.fds:
                output.remove()

    def find(self, id: str) -> Process | None:
        if process := self.held.get(id):
            return process
        record = self._records.get(id)
        return Process(record, self.output_of(record)) if record else None

    def delete(self, id: str) -> None:
        if held := self.held.pop(id, None):
            held.output.remove()
        self._files(id).remove()
        self._records.delete(id)

    def _in_excess(self) -> bool:
        too_large = self._records.bytes > self._settings.max_stored_bytes
        return too_large or self._records.count > self._settings.max_records

    def prune(self, spare: Callable[[str], bool]) -> None:
        with suppress(StorageFailed):
            for id in self._records.oldest_finished() if self._in_excess() else ():
                if not self._in_excess():
                    break
                if not spare(id):
                    self.delete(id)
