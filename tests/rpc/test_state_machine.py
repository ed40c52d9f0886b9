"""Random sequences of calls, against a model of what the daemon must answer."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    Bundle,
    RuleBasedStateMachine,
    invariant,
    rule,
    run_state_machine_as_test,
)

from tests.support.daemon import RpcError

TEXT = st.text(max_size=20)
POLICY = {"backend": "bwrap"}


class Calls(RuleBasedStateMachine):
    processes = Bundle("processes")
    sandboxes = Bundle("sandboxes")

    def __init__(self, daemon):
        super().__init__()
        self.wire = daemon.connect()
        self.written = {}  # by process: what its `cat` was given
        self.running = {}  # by process: its long-lived sandbox, if any
        self.files = {}  # by sandbox

    def expect(self, kind, method, **params):
        """Make a call that must succeed, or fail with `kind`."""
        if kind is None:
            return self.wire.call(method, **params)
        with pytest.raises(RpcError) as caught:
            self.wire.call(method, **params)
        assert caught.value.kind == kind

    def refusal(self, id):
        return None if id in self.running else "conflict" if id in self.written else "not_found"

    @rule(target=sandboxes)
    def create(self):
        id = self.wire.call("sandbox.create", policy=POLICY)["id"]
        self.files[id] = None
        return id

    @rule(id=sandboxes)
    def destroy(self, id):
        self.expect(None if id in self.files else "not_found", "sandbox.destroy", id=id)
        self.files.pop(id, None)
        self.running = {p: sandbox for p, sandbox in self.running.items() if sandbox != id}

    @rule(id=sandboxes, data=TEXT)
    def swap_file(self, id, data):
        gone = None if id in self.files else "not_found"
        absent = "file_failed" if self.files.get(id) is None else None
        if read := self.expect(gone or absent, "file.read", sandbox=id, path="f"):
            assert read["data"] == self.files[id]
        if self.expect(gone, "file.write", sandbox=id, path="f", data=data):
            self.files[id] = data

    @rule(
        target=processes, sandbox=st.none() | sandboxes, output=st.sampled_from(["file", "memory"])
    )
    def start(self, sandbox, output):
        where = {"sandbox": sandbox} if sandbox else {"policy": POLICY}
        kind = "not_found" if sandbox and sandbox not in self.files else None
        params = {"argv": ["cat"], "keep_stdin": True, "output": output, **where}
        if not (started := self.expect(kind, "process.start", **params)):
            return "pnever"
        self.written[started["id"]], self.running[started["id"]] = "", sandbox
        return started["id"]

    @rule(id=processes, data=TEXT)
    def write(self, id, data):
        if self.expect(self.refusal(id), "process.write", id=id, data=data):
            offset, echoed = len(self.written[id].encode()), ""
            while len(echoed) < len(data):
                chunk = self.wire.call("process.read", id=id, offset=offset, wait=60)
                offset, echoed = chunk["next_offset"], echoed + chunk["data"]
            assert echoed == data
            self.written[id] += data

    @rule(id=processes, signal=st.sampled_from([None, 9, 15]))
    def end(self, id, signal):
        how = ("process.signal", {"signal": signal}) if signal else ("process.write", {"eof": True})
        if self.expect(self.refusal(id), how[0], id=id, **how[1]):
            result = self.wire.call("process.wait", id=id)
            assert (result["signal"], result["stdout"]) == (signal, self.written[id])
            del self.running[id]

    @rule(id=processes, force=st.booleans())
    def remove(self, id, force):
        kind = "conflict" if id in self.running and not force else None
        if self.expect(
            kind if id in self.written else "not_found", "process.remove", id=id, force=force
        ):
            del self.written[id]
            self.running.pop(id, None)

    @invariant()
    def listings_match(self):
        listed = self.wire.call("process.list")["processes"]
        assert {r["id"]: r["status"] == "running" for r in listed} == {
            id: id in self.running for id in self.written
        }
        assert {s["id"] for s in self.wire.call("sandbox.list")["sandboxes"]} == self.files.keys()

    def teardown(self):
        for id in self.written:
            self.wire.call("process.remove", id=id, force=True)
        for id in self.files:
            self.wire.call("sandbox.destroy", id=id)
        self.wire.close()


def test_any_sequence_of_calls_matches_the_model(new_daemon):
    daemon = new_daemon()
    quick = settings(max_examples=10, stateful_step_count=25)
    run_state_machine_as_test(lambda: Calls(daemon), settings=quick)


VALUES = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats(allow_nan=False, allow_infinity=False)
    | st.sampled_from(["", "\0", "\n", "-1", "1e999", "base64", "stderr", "é" * 5000]),
    lambda inner: (
        st.lists(inner, max_size=2)
        | st.dictionaries(st.sampled_from(["kind", "secs", "rows", ""]), inner, max_size=2)
    ),
    max_leaves=3,
)


def test_no_params_cause_an_internal_error(new_daemon):
    daemon = new_daemon()
    with daemon.connect() as wire:
        document = wire.call("rpc.discover")
        keys = list(document["components"]["schemas"]["Policy"]["properties"])
        methods = [m for m in document["methods"] if m["params"] and m["name"] != "daemon.stop"]
        known = {
            "id": wire.call("process.run", command="echo on")["id"],
            "sandbox": wire.call("sandbox.create", policy=POLICY)["id"],
            "path": "/tmp/f",
            "data": "",
        }

        @settings(max_examples=600)
        @given(st.sampled_from(methods), st.data())
        def call(method, data):
            names = [param["name"] for param in method["params"]]
            params = {name: known[name] for name in names if name in known}
            name = data.draw(st.sampled_from(names))
            params[name] = data.draw(VALUES)
            if name == "policy":
                params[name] = {data.draw(st.sampled_from(keys)): params[name]}
            if method["name"] == "process.remove":
                params["id"] = "pother"
            try:
                wire.call(method["name"], **params)
            except RpcError as error:
                assert error.kind != "internal", daemon.log()

        call()
