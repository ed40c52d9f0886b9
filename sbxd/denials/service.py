"""After a command fails, working out from its messages what the sandbox kept from it."""

import os
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

from sbxd.backends.sandbox import Sandbox
from sbxd.denials.messages import FileFailure, HostFailure, failures
from sbxd.denials.paths import Paths
from sbxd.errors import StorageFailed
from sbxd.network.rules import Rules
from sbxd.policy import hosts
from sbxd.policy.plan import within
from sbxd.processes.output import STREAMS
from sbxd.processes.process import Process
from sbxd.processes.record import Denial, Record
from sbxd.service import Service

_EXCERPT = 1 << 14  # of each stream: half from its start, half from its end
_MAX_FAILURES = 50
_MAX_DENIALS = 10
_ANY_HOST = "the network"
_BY_DEFAULT = ("system", "toolchain", "scratch")


def _messages(process: Process) -> Iterator[FileFailure | HostFailure]:
    # Both streams: a terminal has only one, and test runners report on stdout.
    sizes = process.record.stdout_bytes, process.record.stderr_bytes
    for stream, size in reversed(list(zip(STREAMS, sizes, strict=True))):
        with suppress(StorageFailed):
            text = process.output.excerpt(stream, _EXCERPT, size, True).text
            yield from islice(failures(text), _MAX_FAILURES)


def _file_denial(failure: FileFailure, record: Record, sandbox: Sandbox) -> Denial | None:
    if record.enforcement.get("filesystem") != "enforced":
        return None
    paths = Paths(sandbox.plan, sandbox.policy.get("blocked_host_paths", ()))
    path = paths.resolve(os.path.join(record.cwd, failure.path))
    mount, seen = paths.mount(path), paths.read(path)
    if not sandbox.backend.local and (not mount or mount.origin in _BY_DEFAULT):
        return None  # that part of the tree is an image's
    if not mount and any(within(path, own) for own in ("/proc", "/sys", "/dev")):
        return None
    if failure.error == "missing" and (seen.allowed or (within(path, "/etc") and not mount)):
        return None
    # A shell's redirection does not say which way it went, so a refusal on a shown file is a write.
    writing = failure.writing or seen.allowed
    if (
        failure.error == "refused"
        and seen.allowed
        and not failure.writing
        and sandbox.backend.loopback != "host"
    ):
        return None
    verdict = paths.write(path, failure.entry) if writing else seen
    if verdict.allowed or (failure.error != "missing" and mount and mount.kind == "tmpfs"):
        return None
    return Denial("file", path, verdict.rule, verdict.allow, inferred=True)


def _host_denial(failure: HostFailure, record: Record, sandbox: Sandbox) -> Denial | None:
    network = sandbox.plan.network
    if record.enforcement.get("network") != "enforced" or network.kind not in (
        "deny",
        "allow_hosts",
    ):
        return None
    bypassed = "the program did not use the proxy, which is the only way out"
    if failure.host is None:
        rule = "network is deny" if network.kind == "deny" else bypassed
        return Denial("network", _ANY_HOST, rule, "--network inherit", inferred=True)
    try:
        host = hosts.parse_host(failure.host)
    except ValueError:
        return None
    if hosts.loopbacks(host) or any(
        entry.target.rpartition(":")[0] == str(host) for entry in record.connections
    ):
        return None
    target = hosts.spell(host, failure.port)
    if network.kind == "allow_hosts":
        return Denial("network", target, bypassed, "--network inherit", inferred=True)
    verdict = Rules(network).judge(host, failure.port)
    return Denial("network", target, verdict.rule, verdict.allow, inferred=True)


class Denials(Service):
    async def on_finish(self, process: Process) -> None:
        record, sandbox = process.record, process.sandbox
        if record.exit_code == 0 or not sandbox:
            return
        found: dict[str, Denial] = {}
        for failure in _messages(process):
            if isinstance(failure, FileFailure):
                denial = _file_denial(failure, record, sandbox)
            else:
                denial = _host_denial(failure, record, sandbox)
            if denial:
                found.setdefault(denial.target, denial)
        if sum(denial.kind == "network" for denial in found.values()) > 1:
            found.pop(_ANY_HOST, None)
        record.denials += list(found.values())[:_MAX_DENIALS]
