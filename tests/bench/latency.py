"""What one command, or one key, costs."""

import os
import sys

import pexpect

from tests.bench import peers
from tests.bench.measure import command, race, table

_LOCAL = ("bwrap", "runc", "crun")


def _raw(stage):
    raw = {f"raw {runtime}": peers.oci(stage, runtime) for runtime in ("runc", "crun")}
    return {"raw bwrap": peers.bwrap(stage), **raw}


def launch(stage):
    lasting = stage.wire.call("sandbox.create", policy={"workspace": stage.workspace})["id"]
    client = {"cwd": stage.workspace, "env": stage.daemon.env}
    calls = {
        "no sandbox": command("/bin/true"),
        "sbxd, long-lived": stage.runner(sandbox=lasting),
        **{f"sbxd {backend}": stage.runner(backend) for backend in _LOCAL},
        **_raw(stage),
        "sandlock": peers.sandlock(stage),
    }
    processes = {
        "python -c pass": command(sys.executable, "-c", "pass", **client),
        "sbxctl run": command(*stage.sbxctl, "run", "--", "/bin/true", **client),
        **peers.programs(stage),
        **stage.engines,
    }
    calls, processes = stage.working(calls), stage.working(processes)
    samples = race(calls | processes, stage.some(10), calls=stage.some(10, 2), gap=0.1)
    stage.wire.call("sandbox.destroy", id=lasting)
    for title, names, baselines in (
        ("One call, 100 ms apart", calls, ("no sandbox", "raw bwrap", "sandlock")),
        ("One whole process", processes, ("python -c pass", "codex sandbox")),
    ):
        table(title, {name: samples[name] for name in names}, *baselines)


def gvisor(stage):
    both = {"raw runsc": peers.oci(stage, "runsc"), "sbxd gvisor": stage.runner("gvisor")}
    samples = race(stage.working(both), stage.some(4), calls=stage.some(5), gap=stage.some(1, 0.1))
    table("gVisor, 1 s apart", samples, "raw runsc")


def first_run(stage):
    rounds = stage.some(30)
    fresh = [stage.project(f"new-{number}") for number in range((rounds + 1) * len(_LOCAL))]

    def first(backend):
        return lambda: stage.runner(backend, policy={"workspace": fresh.pop()})()

    contestants = {**_raw(stage), **{f"sbxd {backend}": first(backend) for backend in _LOCAL}}
    samples = race(stage.working(contestants), rounds, gap=0.3)
    table("First run of a new policy", samples, "raw bwrap", "raw runc", "raw crun")


def back_to_back(stage):
    both = stage.working({"raw bwrap": peers.bwrap(stage), "sbxd bwrap": stage.runner("bwrap")})
    samples = race(both, stage.some(5), calls=stage.some(45, 6), discard=5, rest=0.5)
    table("Back to back, pool exhausted", samples, "raw bwrap")
    # Builds overlap, so calls alternate between short and long waits and a median can flatter.
    print(
        "\nmeans:", ", ".join(f"{name} {sum(ms) / len(ms):.2f} ms" for name, ms in samples.items())
    )


def keystrokes(stage):
    def typist(*argv):
        argv = [*map(str, argv), "sh", "-c", "stty raw -echo; echo ready; exec cat"]
        terminal = pexpect.spawn(argv[0], argv[1:], env=stage.daemon.env, cwd=stage.workspace)
        stage.stack.callback(terminal.close, force=True)
        terminal.expect("ready\r?\n")

        def key():
            os.write(terminal.child_fd, b"x")
            assert os.read(terminal.child_fd, 1) == b"x"

        return key

    both = {"no sandbox": typist(), "sbxctl run -t": typist(*stage.sbxctl, "run", "-t", "--")}
    table("Keystroke echo", race(both, stage.some(10), calls=30, gap=0.01), "no sandbox")
