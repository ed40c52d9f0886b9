"""The other ways to run /bin/true. Raw runtimes get the least that works: no filter, no masks."""

import itertools
import json
import multiprocessing
import os
import shutil
import tempfile

from tests.bench.measure import command
from tests.support import engines as private

_LINKED = ("bin", "lib", "lib64")


def _found(name):
    return shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin") or name


def bwrap(stage):
    links = [word for name in _LINKED for word in ("--symlink", f"usr/{name}", f"/{name}")]
    tree = ["--ro-bind", "/usr", "/usr", *links, "--proc", "/proc", "--dev", "/dev"]
    tree += ["--tmpfs", "/tmp", "--bind", stage.workspace, stage.workspace]
    return command(_found("bwrap"), "--unshare-all", "--die-with-parent", *tree, "/bin/true")


def oci(stage, runtime):
    bundle = stage.root / f"raw-{runtime}"
    if not bundle.exists():
        (bundle / "rootfs").mkdir(parents=True)
        for name in _LINKED:
            (bundle / "rootfs" / name).symlink_to(f"usr/{name}")
    linux = {"namespaces": [{"type": name} for name in ("pid", "mount", "uts", "ipc", "network")]}
    if runtime != "runsc":
        linux["namespaces"].append({"type": "user"})
        linux["uidMappings"] = [{"containerID": 0, "hostID": os.geteuid(), "size": 1}]
        linux["gidMappings"] = [{"containerID": 0, "hostID": os.getegid(), "size": 1}]
    spec = {
        "ociVersion": "1.0.2",
        "process": {"args": ["/bin/true"], "cwd": "/", "user": {"uid": 0, "gid": 0}},
        "root": {"path": "rootfs", "readonly": True},
        "mounts": [
            {"destination": "/proc", "type": "proc", "source": "proc"},
            {"destination": "/dev", "type": "tmpfs", "source": "tmpfs"},
            {"destination": "/usr", "type": "bind", "source": "/usr", "options": ["rbind", "ro"]},
        ],
        "linux": linux,
    }
    (bundle / "config.json").write_text(json.dumps(spec))
    flags = {
        "crun": ["--cgroup-manager=disabled"],
        "runc": ["--rootless=true"],
        "runsc": ["--rootless", "--network=none", "--ignore-cgroups"],
    }[runtime]
    argv, serial = [_found(runtime), "--root", bundle / "state", *flags, "run"], itertools.count()
    return lambda: command(*argv, f"raw{next(serial)}", cwd=bundle)()


def sandlock(stage):
    def run():
        import sandlock

        readable = [
            path for path in ("/usr", "/lib", "/lib64", "/bin", "/etc") if os.path.exists(path)
        ]
        sandbox = sandlock.Sandbox(fs_readable=readable, fs_writable=[str(stage.workspace)])
        if not (result := sandbox.run(["/bin/true"])).success:
            raise RuntimeError(result)

    return run


def programs(stage):
    """Whole processes, with a home directory of their own."""
    home = stage.stack.enter_context(tempfile.TemporaryDirectory(dir="/var/tmp"))  # not in /tmp
    options = {"cwd": stage.workspace, "env": {"HOME": home, "PATH": os.environ["PATH"]}}
    return {
        "codex sandbox": command("codex", "sandbox", "--", "/bin/true", **options),
        "srt": command("srt", "/bin/true", **options),
    }


def _serve(pipe, name):
    with getattr(private, name)() as engine:
        while pipe.recv():
            pipe.send(engine.out("run", "--rm", "--network=none", private.IMAGE, "true"))


def engines(stack):
    """A private engine, as the tests set it up: Docker for root, and Podman for anyone else.

    It is driven from outside the peers' namespace, in which neither could start a container.
    """
    name, program = ("podman", "podman") if os.geteuid() else ("docker", "dockerd")
    if not os.path.isabs(_found(program)):
        return {}
    ours, theirs = multiprocessing.Pipe()
    server = multiprocessing.get_context("fork").Process(target=_serve, args=[theirs, name])
    server.start()
    theirs.close()
    stack.callback(server.join)
    stack.callback(lambda: server.is_alive() and ours.send(False))

    def run():
        ours.send(True)
        ours.recv()

    return {f"{name} run": run}
