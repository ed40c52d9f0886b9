"""What results must say of sandboxes on other hosts, and the end of the connections to them."""

from sbxd.backends.ssh import backend, client
from sbxd.backends.ssh.sandbox import SshSandbox, connections_dir
from sbxd.processes.process import Process
from sbxd.service import Service


class Remotes(Service):
    def on_start(self, process: Process) -> None:
        if isinstance(sandbox := process.sandbox, SshSandbox):
            process.record.enforcement |= backend.enforcement(sandbox.plan, sandbox.facts.confined)

    async def on_finish(self, process: Process) -> None:
        if isinstance(sandbox := process.sandbox, SshSandbox):
            process.record.warnings += sandbox.warnings.pop(process.id, [])

    async def close(self) -> None:
        await client.hang_up(connections_dir(self.core.settings.run_dir))
