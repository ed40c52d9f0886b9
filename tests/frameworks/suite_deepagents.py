"""LangChain's own suite for sandbox backends, and what it leaves out."""

from importlib.metadata import version

import pytest
from deepagents import create_deep_agent
from langchain_core.language_models.fake_chat_models import GenericFakeChatModel
from langchain_core.messages import AIMessage
from langchain_tests.integration_tests import SandboxIntegrationTests

from sbxctl import Client
from sbxctl.adapters.deepagents import SbxdSandbox

# The suite expects what BaseSandbox did in 0.6. No backend has a say in any of these.
BEHIND_0_7 = {
    "test_write_existing_file_fails": "BaseSandbox.write overwrites",
    "test_glob_with_directories": "BaseSandbox.glob leaves out directories",
    **{
        f"test_glob{case}": "BaseSandbox.glob returns absolute paths"
        for case in (
            "",
            "_basic_pattern",
            "_hidden_files_explicitly",
            "_with_character_class",
            "_with_question_mark",
        )
    },
}


class TestStandard(SandboxIntegrationTests):
    @pytest.fixture(scope="class")
    @classmethod
    def sandbox(cls):
        # Two tests call `python`, which Debian has only as `python3`.
        policy = {
            "setup_command": 'mkdir /tmp/bin && ln -s "$(command -v python3)" /tmp/bin/python',
            "env": {"PATH": "/usr/bin:/bin:/tmp/bin"},
        }
        with Client(policy) as client, client.sandbox() as sandbox:
            yield SbxdSandbox(sandbox)

    @pytest.fixture(autouse=True)
    def _expected_failures(self, request):
        reason = BEHIND_0_7.get(request.node.originalname)
        if reason and not version("deepagents").startswith("0.6."):
            mark = pytest.mark.xfail(
                reason=f"since deepagents 0.7, {reason}", raises=AssertionError
            )
            request.applymarker(mark)


class ScriptedModel(GenericFakeChatModel):
    def bind_tools(self, tools, **options):
        return self


def test_an_agent_runs_its_commands_in_the_sandbox(workspace):
    (workspace.parent / "secret").write_text("outside")
    command = "echo made > file; cat file ../secret"
    call = {"name": "execute", "args": {"command": command}, "id": "1"}
    model = ScriptedModel(messages=iter([AIMessage("", tool_calls=[call]), AIMessage("done")]))
    with Client({"workspace": workspace}) as client:
        agent = create_deep_agent(model=model, backend=SbxdSandbox(client.sandbox()))
        answer = agent.invoke({"messages": "go"})["messages"][-2].text
    assert "made" in answer and "No such file" in answer
    assert (workspace / "file").read_text() == "made\n"


@pytest.mark.parametrize("asked", [None, 0, 3600])
def test_a_model_cannot_lift_the_policys_timeout(asked):
    with Client({"timeout": "0.2s"}) as client:
        response = SbxdSandbox(client.sandbox()).execute("sleep 1000", timeout=asked)
    assert response.exit_code == 124 and "timeout" in response.output
