"""What every backend does with a terminal, in a fresh sandbox and in a long-lived one."""

from functools import partial

import pytest

from tests.support.terminal import Terminal

DIALOGUE = """
test -t 0 && test -t 1 && test -t 2 && echo "size $(stty size)"
printf 'Go on? [y/n] '; read answer; echo "answer=$answer"
stty -echo; printf 'Password: '; read word; stty echo; echo "length=${#word}"
printf 'Token: '; read word; echo "length=${#word}"
trap 'echo "resized $(stty size)"' WINCH
trap 'echo interrupted; exit 7' INT
echo ready; while :; do sleep 0.05; done
"""


@pytest.fixture(params=["fresh", "lasting"])
def place(request, box):
    return {"sandbox": box.create()} if request.param == "lasting" else {"policy": box.policy()}


def test_a_dialogue_with_a_long_line_secrets_a_resize_and_ctrl_c(box, place):
    id = box.daemon.call(
        "process.start", argv=["sh", "-c", DIALOGUE], terminal={"rows": 30, "cols": 90}, **place
    )["id"]
    terminal = Terminal(box.daemon, id)
    result = terminal.expect(
        cases=[
            {"pattern": r"\[y/n\] ", "reply": "y\n", "tag": "continue"},
            {
                "pattern": "Password: ",
                "reply": "x" * 9000 + "\n",
                "secret": True,
                "tag": "continue",
            },
            {"pattern": "Token: ", "reply": "echoed\n", "secret": True, "tag": "continue"},
            {"pattern": "ready\n"},
        ]
    )
    asked, token = result["output"].split("Token: ")
    assert asked == "size 30 90\nGo on? [y/n] y\nanswer=y\nPassword: length=9000\n"
    assert token.strip() == "length=6"
    terminal.call("terminal.resize", rows=40, cols=100)
    terminal.see("resized 40 100")
    terminal.send("\x03")
    assert terminal.wait()["exit_code"] == 7
    screen = terminal.call("terminal.screen")
    assert (screen["rows"], screen["cols"], screen["lines"][2]) == (40, 100, "answer=y")


def test_job_control_and_echo_in_an_interactive_shell(box):
    terminal = Terminal(box.daemon, box.start(["sh", "-i"], terminal=True, env={"PS1": "in$ "}))
    terminal.see(r"in\$ ")
    # Builtins only, as gVisor can lose a Ctrl-Z that arrives during an exec.
    terminal.send("sh -c 'echo begun; read line'\n")
    assert terminal.see("begun")["output"].endswith("read line'\n")
    terminal.send("\x1a")
    terminal.see(r"Stopped(?s:.*)in\$ ")
    terminal.send("kill -KILL %1; wait; exit 4\n")
    while terminal.expect(r"stopped jobs")["matched"]:
        terminal.send("exit 4\n")
    assert terminal.wait()["exit_code"] == 4


def test_a_lasting_shell_keeps_its_state_through_a_timeout_and_a_daemon_kill(box):
    id = box.daemon.call("shell.open", sandbox=box.create())["id"]
    call = partial(box.daemon.call, "shell.run", id=id)

    def run(command, **params):
        result = call(command=command, **params)
        return result["output"], result["exit_code"], result["ended_by"], result["closed"]

    assert run(f"cd /; v={'x' * 10_000}; printf 'a\\r\\nb\\n'; false") == (
        "a\r\nb\n",
        1,
        None,
        False,
    )
    assert run("sleep 600; echo not reached", timeout=0.2)[1:] == (None, "timeout", False)
    box.daemon.kill()
    assert run("echo $PWD ${#v}") == ("/ 10000\n", 0, None, False)
    assert run("echo bye; exit 3") == ("bye\n", 3, None, True)
