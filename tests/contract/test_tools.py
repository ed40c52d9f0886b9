"""The tools, where backends can differ: commands, terminals and files in one sandbox."""


def test_the_tools_share_one_sandbox(box):
    sandbox = box.create()

    def tool(name, **arguments):
        answer = box.daemon.call("tools.call", sandbox=sandbox, name=name, arguments=arguments)
        assert not answer["is_error"], answer["text"]
        return answer["data"]

    tool("write_file", path="asked", content="6 * 7")
    shell = tool("open_shell")["id"]
    steps = [{"send": 'echo $(($(cat asked))) > answer; echo "done $?"\n'}, {"expect": r"done \d"}]
    assert tool("shell_batch", id=shell, steps=steps)["status"] == "ok"
    tool("close_shell", id=shell)
    assert tool("run_command", command="cat answer")["stdout"] == "42\n"
    assert tool("read_file", path="answer")["content"] == "42\n"
