"""What long work costs."""

import socket
import sys
import threading
from pathlib import Path

from tests.bench.measure import command, race, table

_ROOT = Path(__file__).parent.parent.parent


def _peak_mib(pid):
    status = Path(f"/proc/{pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) / 1024


def output(stage):
    size = stage.some(1 << 30, 1 << 20)
    write, target = f"head -c {size} /dev/zero", stage.root / "output"
    status = stage.wire.call("daemon.status")
    pids = status["pid"], status["keeper_pid"]
    params = {"command": write, "timeout": 0, "max_inline_bytes": 0}
    policy = {"workspace": stage.workspace, "max_output_bytes": size}

    def captured():
        result = stage.wire.call("process.run", policy=policy, **params)
        assert result["stdout_bytes"] == size
        stage.wire.call("process.remove", id=result["id"])

    piped = command("sh", "-c", f'{write} | cat > "$0"; rm "$0"', target)
    stage.runner("auto")()
    before = sum(map(_peak_mib, pids))
    samples = race({"pipe to cat": piped, "sbxd": captured}, stage.some(5), rest=0.3)
    table(f"{size >> 20} MiB of output stored", samples, "pipe to cat")
    print(
        f"\npeak memory of daemon and keeper grew by {sum(map(_peak_mib, pids)) - before:.1f} MiB"
    )


def real_work(stage):
    """This project's own tests of its parsers, which need no daemon."""
    files = ["tests/policy/test_values.py", *stage.some(["tests/keeper"], [])]
    argv = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", *files]
    path = f"{sys.prefix}/bin:/usr/bin:/bin"
    native = command(*argv, cwd=_ROOT, env={"PATH": path, "HOME": str(stage.daemon.home)})
    inside = stage.runner(
        "auto", argv, policy={"workspace": _ROOT, "env": {"PATH": path}}, timeout=0
    )
    both = stage.working({"no sandbox": native, "sbxd": inside})
    table("A pytest run", race(both, stage.some(60), rest=0.3), "no sandbox")


def _serve(listener, size):
    block = bytes(1 << 20)
    while True:
        with listener.accept()[0] as client:
            client.recv(1 << 16)
            client.sendall(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n" % size)
            for _ in range(size >> 20):
                client.sendall(block)


def proxy(stage):
    size = stage.some(1 << 30, 1 << 20)
    listener = socket.create_server(("127.0.0.2", 0))
    threading.Thread(target=_serve, args=[listener, size], daemon=True).start()
    host = "{}:{}".format(*listener.getsockname())
    curl = ["curl", "-fsS", "-o", "/dev/null", f"http://{host}/"]
    # A daemon of its own, which shares this namespace with the server.
    with stage.new_daemon().connect() as wire:
        through = {"wire": wire, "policy": {"network": {"kind": "allow_hosts", "hosts": [host]}}}
        contestants = {
            "direct": command(*curl, env={"PATH": "/usr/bin"}),
            "sbxd, HTTP": stage.runner("auto", [*curl, "--noproxy", ""], **through),
            "sbxd, CONNECT": stage.runner("auto", [*curl, "--noproxy", "", "-p"], **through),
        }
        samples = race(stage.working(contestants), stage.some(5), rest=0.3)
    table(f"{size >> 20} MiB through the allowlist", samples, "direct")
