"""Kill the daemon at random moments under mixed load, and check every line of output.

python -m tests.stress.soak [KILLS [SEED]]
"""

import json
import random
import subprocess
import sys
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

import psutil

from tests.support.daemon import Daemon, until

# It notes that it ran, then numbers its lines with pauses for the kills to land in.
SCRIPT = (
    'echo >> "ran-$1"; for block in 0 1 2 3; do '
    "seq $((block * $2 + 1)) $((block * $2 + $2)); sleep 0.1; done; exit $3"
)


class Soak:
    def __init__(self, daemon):
        self.daemon = daemon
        self.workspace = daemon.root / "project"
        self.workspace.mkdir()
        self.over = threading.Event()
        self.lines = Counter()
        assert self.ctl("create", "--name", "soak").returncode == 0

    def ctl(self, *args, **options):
        return self.daemon.ctl(*args, cwd=self.workspace, **options)

    def attached(self, argv, rng):
        return self.ctl("run", "--backend", rng.choice(["crun", "runc", "bwrap"]), "--", *argv)

    def lasting(self, argv, rng):
        return self.ctl("exec", "soak", "--", *argv)

    def followed(self, argv, rng, flags=(), verb=("logs", "-f")):
        started = self.ctl("run", "-d", *flags, "--", *argv)
        assert started.returncode == 0, started.stderr
        shown = self.ctl(*verb, started.stdout.strip())
        status = self.ctl("wait", started.stdout.strip()).returncode
        return subprocess.CompletedProcess(argv, status, shown.stdout, shown.stderr)

    def terminal(self, argv, rng):
        return self.followed(argv, rng, ["-t"], ["attach", "--offset", "0"])

    def work(self, kind, seed):
        rng, serial = random.Random(seed), 0
        while not serial or not self.over.is_set():
            serial += 1
            name, block, status = (
                f"{kind.__name__}{serial}",
                rng.randint(1, 9000),
                rng.randint(0, 99),
            )
            ran = kind(["sh", "-c", SCRIPT, "sh", name, str(block), str(status)], rng)
            assert (ran.returncode, ran.stderr) == (status, ""), (name, ran.returncode, ran.stderr)
            assert ran.stdout.split() == [str(n) for n in range(1, 4 * block + 1)], name
            assert (self.workspace / f"ran-{name}").read_text() == "\n", f"{name} ran twice"
            self.lines[kind.__name__] += 4 * block

    def deadlines(self):
        while not self.over.is_set():
            ran = self.ctl("run", "--json", "--timeout", "1", "--", "sleep", "600")
            assert json.loads(ran.stdout)["ended_by"] == "timeout", ran.stderr

    def kill_one(self):
        """Found by its environment, so that one that is still starting can be hit too."""
        for process in psutil.process_iter(["cmdline"]):
            with suppress(psutil.Error):
                words = process.info["cmdline"] or []
                if "--ready-fd" in words and words[0] == sys.executable:  # noqa: SIM102
                    if process.environ().get("SBXD_SOCKET") == str(self.daemon.socket):
                        process.kill()
                        return True
        return False


def soak(kills, seed):
    """Returns the lines checked, by kind of work."""
    rng = random.Random(seed)
    with closing(Daemon()) as daemon, ThreadPoolExecutor(5) as pool:
        run = Soak(daemon)
        kinds = (run.attached, run.lasting, run.followed, run.terminal)
        workers = [pool.submit(run.work, kind, rng.random()) for kind in kinds]
        workers.append(pool.submit(run.deadlines))
        try:
            for _ in range(kills):
                if rng.random() < 0.8:
                    until(lambda: daemon.ctl("daemon", "status").returncode == 0, "a daemon")
                time.sleep(rng.uniform(0, 1.2))
                if any(worker.done() for worker in workers):
                    break
                until(run.kill_one, "a daemon to kill")
        finally:
            run.over.set()
        for worker in workers:
            worker.result()
        return run.lines


if __name__ == "__main__":
    kills, seed = map(int, [*sys.argv[1:], *["100", "1"][len(sys.argv) - 1 :]])
    print(f"{kills} kills, seed {seed}; lines checked: {dict(soak(kills, seed))}")
