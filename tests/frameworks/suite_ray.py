"""Two Ray nodes on this machine, each with a daemon of its own."""

import os
import signal
import socket
import tempfile
from contextlib import ExitStack, closing

import psutil
import pytest
import ray
from ray.cluster_utils import Cluster

from sbxctl import FileFailed, InvalidPolicy
from sbxctl.adapters.ray import remote_sandbox
from tests.support.daemon import Daemon, until

MEMORY = 256 << 20


@pytest.fixture(scope="module")
def nodes():
    """The daemon of each node, by the name of a resource that only that node has."""
    assert [name for _, name in socket.if_nameindex()] == ["lo"], "use tests/frameworks/run"
    assert os.environ["RAY_USAGE_STATS_ENABLED"] == "0"
    with ExitStack() as stack:
        logs = stack.enter_context(tempfile.TemporaryDirectory(prefix="ray-"))
        variables = stack.enter_context(pytest.MonkeyPatch.context())
        for name in ("RAY_TMPDIR", "HOME"):  # the nodes share the token that Ray keeps at home
            variables.setenv(name, logs)
        daemons = {name: stack.enter_context(closing(Daemon())) for name in ("left", "right")}
        cluster = Cluster()
        stack.callback(cluster.shutdown)
        for name, daemon in daemons.items():
            for key in ("SBXD_SOCKET", "SBXD_STATE_DIR", "SBXD_CONFIG"):
                variables.setenv(key, daemon.env[key])
            cluster.add_node(
                node_ip_address="127.0.0.1",
                num_cpus=1,
                memory=2 * MEMORY,
                object_store_memory=80 << 20,
                resources={name: 10},
                include_dashboard=False,
            )
        stack.callback(ray.shutdown)
        ray.init(address=cluster.address, _node_ip_address="127.0.0.1")
        yield daemons


def sandboxes(daemon):
    return daemon.call("sandbox.list")["sandboxes"]


@pytest.fixture(autouse=True)
def _nothing_is_left(nodes):
    yield
    until(lambda: not any(map(sandboxes, nodes.values())), "the sandboxes to end with the actors")


def test_ray_schedules_by_the_limits_and_each_node_serves_its_own(nodes):
    actors = [remote_sandbox(cpus=1, memory=MEMORY) for _ in nodes]
    ids = ray.get([actor.id.remote() for actor in actors])
    (left,), (right,) = map(sandboxes, nodes.values())
    assert {left["id"], right["id"]} == set(ids)
    assert left["policy"]["cpus"] == 1 and left["policy"]["max_memory_bytes"] == MEMORY
    until(lambda: "CPU" not in ray.available_resources(), "Ray to count both CPUs as taken")
    assert ray.available_resources()["memory"] == 2 * MEMORY

    waiting = remote_sandbox(cpus=1)
    answer = waiting.run.remote("echo my turn")
    assert not ray.wait([answer], timeout=1)[0]
    ray.kill(actors[0])
    assert ray.get(answer).stdout == "my turn\n"


def test_files_tools_and_errors_cross_the_cluster():
    actor = remote_sandbox({"env": {"NAME": "ray"}})
    ray.get(actor.write_file.remote("given", b"\xff"))
    assert ray.get(actor.run.remote("cp given $NAME", timeout=60)).exit_code == 0
    assert ray.get(actor.read_file.remote("ray")) == b"\xff"
    assert "run_command" in [tool["name"] for tool in ray.get(actor.tools.remote())]
    assert "ray" in ray.get(actor.call_tool.remote("run_command", {"command": "ls"})).text
    with pytest.raises(FileFailed, match="No such file"):
        ray.get(actor.read_file.remote("missing"))
    with pytest.raises(InvalidPolicy, match="network"):
        ray.get(remote_sandbox({"netwrok": "deny"}).run.remote("true"))


def test_a_killed_actor_leaves_no_sandbox_and_no_command(nodes):
    actor, daemon = remote_sandbox(resources={"right": 1}), nodes["right"]
    worker = psutil.Process(ray.get(actor.__ray_call__.remote(lambda _: os.getpid())))
    ray.get(actor.call_tool.remote("run_command", {"command": "sleep 7351", "background": True}))
    until(lambda: daemon.running("7351"))
    worker.send_signal(signal.SIGKILL)
    until(lambda: not sandboxes(daemon) and not daemon.running("7351"))


@pytest.mark.parametrize("wrong", [{"policy": {"cpus": 1}}, {"num_cpus": 1}])
def test_a_limit_cannot_be_hidden_from_ray_or_from_the_sandbox(wrong):
    with pytest.raises(InvalidPolicy, match="pass `cpus` or `memory`"):
        remote_sandbox(**wrong)
