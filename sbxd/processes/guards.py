"""After each command, undoing what it did to protected paths that no mount could cover."""

import os
import time

import structlog

from sbxd.backends.launch import Site
from sbxd.policy.plan import Guard, Plan
from sbxd.processes.process import Process
from sbxd.service import Service

log = structlog.get_logger()


def _intact(guard: Guard) -> bool:
    try:
        return os.readlink(guard.path) == guard.link
    except (FileNotFoundError, NotADirectoryError):
        return guard.link is None
    except OSError:  # not a symlink, or hidden by a chmod of its directory
        return False


def restore(plan: Plan) -> list[str]:
    """Returns what to tell the user. Nothing is deleted, in case it was the user's own doing."""
    notes = []
    for guard in plan.guards:
        directory = os.path.dirname(guard.path)
        try:
            if _intact(guard) or os.path.realpath(directory) != directory:
                continue
            # A command may have taken away our right to write here, to keep its change.
            os.chmod(directory, os.stat(directory).st_mode | 0o700)
            if _intact(guard):
                continue
            note = f"{guard.path} is protected, and was put back as it was"
            if os.path.lexists(guard.path):
                aside = f"{guard.path}.rejected-{time.time_ns()}"
                os.rename(guard.path, aside)
                note += f"; what stood there is now {aside}"
            if guard.link is not None:
                os.symlink(guard.link, guard.path)
        except OSError as error:
            note = f"{guard.path} was changed and could not be put back: {error.strerror}"
        log.warning("protected_path_changed", path=guard.path)
        notes.append(note)
    return notes


class Guards(Service):
    async def on_finish(self, process: Process) -> None:
        if process.sandbox and process.record.enforcement.get("filesystem") != "none":
            process.record.warnings += restore(process.sandbox.plan)
            # Background processes of a long-lived sandbox get a last look when it ends.
            process.sandbox.site.notes["guarded"] = not process.sandbox.site.one_shot

    async def on_destroy(self, site: Site) -> None:
        if site.notes.get("guarded"):
            restore(site.plan)
