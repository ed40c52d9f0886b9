"""Records on disk: one SQLite table of JSON texts. Its user_version is the state's format."""

import os
import sqlite3
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import msgspec
import structlog

from sbxd.errors import StorageFailed
from sbxd.processes.record import Record

log = structlog.get_logger()

FORMAT = 1
_SCHEMA = f"""
BEGIN;
CREATE TABLE records (
    seq INTEGER PRIMARY KEY,
    id TEXT NOT NULL UNIQUE,
    agent TEXT,
    running INTEGER NOT NULL,
    bytes INTEGER NOT NULL,
    record BLOB NOT NULL
);
CREATE INDEX by_agent ON records (agent, seq);
CREATE INDEX by_running ON records (seq) WHERE running;
PRAGMA user_version = {FORMAT};
COMMIT;
"""
_DAMAGED = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
_decode = msgspec.json.Decoder(Record).decode


class Records:
    def __init__(self, state_dir: str) -> None:
        self.path = os.path.join(state_dir, "records.db")
        self.count = 0
        self.bytes = 0  # of records and their stored output
        self._db: sqlite3.Connection | None = None

    def open(self) -> None:
        self.close()
        try:
            self._connect()
        except sqlite3.Error as error:
            self.close()
            if error.sqlite_errorcode & 0xFF not in _DAMAGED:
                raise self._failure(error) from None
            aside = f"{self.path}.damaged-{int(time.time())}"
            for suffix in ("", "-wal"):
                if os.path.exists(self.path + suffix):
                    os.rename(self.path + suffix, aside + suffix)
            log.error("records_damaged", reason=str(error), moved_to=aside)
            self._connect()

    def _connect(self) -> None:
        db = self._db = sqlite3.connect(self.path, isolation_level=None)
        version = db.execute("PRAGMA user_version").fetchone()[0]
        if version > FORMAT:
            raise StorageFailed(
                f"{self.path} has format {version}, and this sbxd reads up to {FORMAT}",
                "upgrade sbxd, or set SBXD_STATE_DIR to another directory",
            )
        # A power cut can lose the last records, but cannot damage the file.
        db.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;")
        if not version:
            db.executescript(_SCHEMA)
        self.count, total = db.execute("SELECT count(*), total(bytes) FROM records").fetchone()
        self.bytes = int(total)

    @property
    def deleted(self) -> bool:
        return not os.path.exists(self.path)

    def close(self) -> None:
        if self._db:
            self._db.close()
            self._db = None

    def _failure(self, error: Exception) -> StorageFailed:
        damaged = getattr(error, "sqlite_errorcode", 0) & 0xFF in _DAMAGED
        hint = (
            "move it away, then run `sbxctl daemon restart`" if damaged else "free some disk space"
        )
        return StorageFailed(f"cannot use {self.path}: {error}", hint)

    @contextmanager
    def _using(self) -> Iterator[sqlite3.Connection]:
        if not self._db:
            self.open()
        assert self._db
        try:
            yield self._db
        except sqlite3.Error as error:
            raise self._failure(error) from None

    def _query(self, sql: str, *args: object) -> list[Any]:
        with self._using() as db:
            return db.execute(sql, args).fetchall()

    def put(self, record: Record, output_bytes: int = 0) -> None:
        data = msgspec.json.encode(record)
        size, running = len(data) + output_bytes, record.status == "running"
        old = self._query("SELECT bytes FROM records WHERE id = ?", record.id)
        self._query(
            "INSERT INTO records (id, agent, running, bytes, record) VALUES (?, ?, ?, ?, ?) "
            "ON CONFLICT (id) DO UPDATE SET "
            "running = excluded.running, bytes = excluded.bytes, record = excluded.record",
            *(record.id, record.agent, running, size, data),
        )
        self.count += not old
        self.bytes += size - (old[0][0] if old else 0)

    def owner(self, id: str) -> tuple[str | None] | None:
        """A record's agent, which is known even if the record is damaged. None if it is absent."""
        rows = self._query("SELECT agent FROM records WHERE id = ?", id)
        return rows[0] if rows else None

    def get(self, id: str) -> Record | None:
        rows = self._query("SELECT record FROM records WHERE id = ?", id)
        try:
            return _decode(rows[0][0]) if rows else None
        except (ValueError, TypeError) as error:
            raise StorageFailed(
                f"the record of {id} is damaged: {error}", f"remove it with `sbxctl rm {id}`"
            ) from None

    def delete(self, id: str) -> None:
        for (size,) in self._query("SELECT bytes FROM records WHERE id = ?", id):
            self._query("DELETE FROM records WHERE id = ?", id)
            self.count -= 1
            self.bytes -= size

    def newest(
        self, limit: int, before: str | None, running: bool, agents: tuple[str | None] | None
    ) -> tuple[list[Record], list[str]]:
        """Records, and the ids of damaged ones. `agents` is one agent with its children."""
        tests: list[str] = ["running"] if running else []
        args: list[object] = []
        if before:
            tests.append("seq < (SELECT seq FROM records WHERE id = ?)")
            args.append(before)
        rows = []
        # A query for each agent, as only then does an index give its records in order.
        for owner in [None] if agents is None else self._family(agents[0]):
            own = [] if agents is None else ["+agent IS ?" if running else "agent IS ?"]
            where = " AND ".join(tests + own) or "1"
            sql = f"SELECT seq, id, record FROM records WHERE {where} ORDER BY seq DESC LIMIT ?"
            rows += self._query(sql, *args, *[owner] * len(own), limit)
            rows = sorted(rows, reverse=True)[: None if limit < 0 else limit]
        records, damaged = [], []
        for _, id, data in rows:
            try:
                records.append(_decode(data))
            except (ValueError, TypeError):
                damaged.append(id)
        return records, damaged

    def _family(self, agent: str | None) -> Iterator[str | None]:
        """An agent, and those of its descendants that have records."""
        yield agent
        child = agent and f"{agent}/"
        sql = "SELECT min(agent) FROM records WHERE agent > ? AND agent < ?"
        # "0" is the character after "/".
        while child and (child := self._query(sql, child, f"{agent}0")[0][0]):
            yield child

    def oldest_finished(self) -> Iterator[str]:
        seq = 0
        sql = "SELECT seq, id FROM records WHERE seq > ? AND NOT running ORDER BY seq LIMIT 8"
        while rows := self._query(sql, seq):
            seq = rows[-1][0]
            yield from (id for _, id in rows)
