"""JSON-RPC 2.0, and the limits on it."""

import base64
import json
import socket
from contextlib import ExitStack

import pytest

from sbxd.rpc import limits
from tests.support.daemon import RpcError, Wire, until


def request(method, id=1, **params):
    return {"jsonrpc": "2.0", "id": id, "method": method, "params": params}


def exchange(daemon, message):
    """The answer to one message. The connection must be usable afterwards."""
    with daemon.connect() as wire:
        wire.sock.sendall(message if isinstance(message, bytes) else json.dumps(message).encode())
        wire.sock.sendall(b"\n")
        answer = wire.receive()
        assert wire.call("daemon.version")["version"]
    return answer


@pytest.mark.parametrize(
    ("message", "code", "id"),
    [
        (b"{", -32700, None),
        (b'"\xff"', -32700, None),
        (b"[]", -32600, None),
        (b"7", -32600, None),
        ({"id": 4, "method": "daemon.status"}, -32600, 4),
        ({"jsonrpc": "2.0", "method": 1}, -32600, None),
        ({**request("daemon.status"), "params": "x"}, -32600, 1),
        (request("daemon.status", id={}), -32600, None),
        (request("daemon.stats", id="x"), -32601, "x"),
        ({**request("process.run"), "params": [["true"]]}, -32602, 1),
        (request("process.run", argv="true"), -32602, 1),
        (request("process.run", argv=["a\0"]), -32602, 1),
        (request("process.run", argv=[]), -32602, 1),
        (request("process.run", argv=["true"], command="true"), -32602, 1),
        (request("process.run", command="true", stdin="*", encoding="base64"), -32602, 1),
        (request("process.run", command="true", sandbox="s", policy={}), -32602, 1),
        (request("process.wait", id=None), -32602, None),
        (b"[" * 100_000, -32007, None),
        (b"[" + b"[]," * limits.MAX_VALUES + b"0]", -32007, None),
        ([request("daemon.version")] * (limits.MAX_BATCH + 1), -32007, None),
    ],
    ids=lambda value: ascii(value)[:40],
)
def test_errors_have_standard_codes_and_a_kind(daemon, message, code, id):
    answer = exchange(daemon, message)
    assert (answer["jsonrpc"], answer["id"], answer["error"]["code"]) == ("2.0", id, code)
    assert answer["error"]["data"]["kind"] and "result" not in answer


def test_unknown_names_come_with_the_nearest_known_one(daemon):
    with pytest.raises(RpcError, match=r"did you mean 'process\.run'"):
        daemon.call("process.rnu")
    with pytest.raises(RpcError, match="did you mean 'command'"):
        daemon.call("process.run", comand="true")


def test_one_bad_member_does_not_fail_a_batch(daemon):
    notification = {"jsonrpc": "2.0", "method": "nothing"}
    batch = [request("process.run", "a", command="echo a"), 1, notification, request("nothing", 2)]
    answers = {answer["id"]: answer for answer in exchange(daemon, batch)}
    assert answers.keys() == {"a", None, 2} and answers["a"]["result"]["stdout"] == "a\n"


def test_a_notification_is_carried_out_but_never_answered(daemon, workspace):
    params = {"command": "touch made", "policy": {"workspace": str(workspace)}}
    with daemon.connect() as wire:
        for message in ({"method": "process.run", "params": params}, {"method": "nothing"}):
            wire.sock.sendall(json.dumps([{"jsonrpc": "2.0", **message}]).encode() + b"\n")
        wire.send("daemon.version")
        assert wire.receive()["id"] == 1
    until((workspace / "made").exists)


def test_calls_on_one_connection_run_side_by_side(daemon):
    with daemon.connect() as wire:
        id = wire.call("process.start", argv=["cat"], keep_stdin=True)["id"]
        waiting = wire.send("process.wait", id=id)
        assert wire.call("daemon.version")["version"]
        wire.send("process.write", id=id, data="x", eof=True)
        answers = {answer["id"]: answer for answer in (wire.receive(), wire.receive())}
    assert answers[waiting]["result"]["stdout"] == "x"


def test_a_client_that_closes_its_sending_half_is_still_answered(daemon):
    with daemon.connect() as wire:
        wire.sock.sendall(json.dumps(request("process.run", command="sleep 0.3; echo on")).encode())
        wire.sock.shutdown(socket.SHUT_WR)
        assert wire.receive()["result"]["stdout"] == "on\n"
        assert wire.lines.read() == b""


def test_discover_describes_each_method_from_its_types(daemon):
    methods = {method["name"]: method for method in daemon.call("rpc.discover")["methods"]}
    assert {"argv", "policy"} <= {param["name"] for param in methods["process.run"]["params"]}
    assert methods["process.read"]["params"][0] == {
        "name": "id",
        "required": True,
        "schema": {"type": "string"},
    }
    assert all(method["description"] for method in methods.values())


def test_50_mib_of_stdin_and_1_mib_of_arguments_work(daemon):
    data = base64.b64encode(bytes(50 << 20)).decode()
    counted = daemon.call(
        "process.run", argv=["wc", "-c"], stdin=data, encoding="base64", timeout=0
    )
    assert int(base64.b64decode(counted["stdout"])) == 50 << 20
    argv = ["sh", "-c", 'printf %s "$@" | wc -c', "sh", *['[{",' * 16] * (1 << 14)]
    assert int(daemon.call("process.run", argv=argv)["stdout"]) == 1 << 20


def test_messages_sent_together_start_in_order(daemon):
    with daemon.connect() as wire:
        id = wire.call("process.start", argv=["cat"], keep_stdin=True)["id"]
        writes = [
            {"jsonrpc": "2.0", "method": "process.write", "params": {"id": id, "data": f"{n} "}}
            | ({"id": n} if n % 3 else {})
            for n in range(60)
        ]
        writes[-1]["params"]["eof"] = True
        wire.sock.sendall("".join(json.dumps(write) + "\n" for write in writes).encode())
        assert daemon.call("process.wait", id=id)["stdout"].split() == [*map(str, range(60))]


def test_an_oversized_message_is_refused_before_it_ends(daemon):
    with daemon.connect() as wire:
        for _ in range((limits.MAX_MESSAGE >> 20) + 1):
            wire.sock.sendall(b"x" * (1 << 20))
        assert wire.receive()["error"]["data"]["kind"] == "limit_exceeded"
        wire.sock.sendall(b"the rest of it\n")
        assert wire.call("daemon.version")["version"]


def test_connections_past_the_limit_are_refused_with_the_reason(new_daemon, many_descriptors):
    daemon = new_daemon().start()
    with ExitStack() as stack:
        wires = [
            stack.enter_context(Wire(daemon.socket)) for _ in range(limits.MAX_CONNECTIONS + 1)
        ]
        assert "clients are connected" in wires[-1].receive()["error"]["message"]
        assert wires[0].call("daemon.version")["version"]
    until(lambda: daemon.ctl("daemon", "status").returncode == 0)
