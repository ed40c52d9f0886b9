"""Inspect's own checks of a sandbox provider, and whole evaluations.

The checks add users and write under /tmp, so they must never run on the `none` backend.
"""

import os

import pytest
from inspect_ai import Task, eval_async
from inspect_ai.dataset import Sample
from inspect_ai.model import ModelOutput, ModelUsage, get_model
from inspect_ai.solver import generate, use_tools
from inspect_ai.tool import bash
from inspect_ai.util._sandbox.registry import registry_find_sandboxenv
from inspect_ai.util._sandbox.self_check import *  # noqa: F403

SECOND_USER = {"test_exec_as_user", "test_read_file_as_user", "test_write_file_as_user"}


@pytest.fixture
async def sandbox_env(request, daemon):
    if request.node.originalname in SECOND_USER:
        request.applymarker(pytest.mark.xfail(reason="it adds a user, and a sandbox has only one"))
    provider = registry_find_sandboxenv("sbxd")  # by its entry point: nothing imported it
    environments = await provider.sample_init("self_check", None, {})
    (sandbox,) = daemon.call("sandbox.list")["sandboxes"]
    if sandbox["backend"] in ("none", "cgroup"):
        pytest.exit("these checks must not run unsandboxed")
    yield environments["default"]
    await provider.sample_cleanup("self_check", None, environments, False)


def scripted(*outputs):
    for output in outputs:
        output.usage = ModelUsage()  # or the mock downloads a tokenizer to count
    return get_model("mockllm/model", custom_outputs=list(outputs), memoize=False)


async def test_an_evaluation_with_files_setup_and_a_policy(daemon, scratch):
    policy = scratch / "policy.toml"
    policy.write_text('[sandbox]\nenv = {GREETING = "from the policy"}\n')
    command = "cat given made; echo $GREETING"
    model = scripted(
        ModelOutput.for_tool_call("mockllm/model", "bash", {"command": command}),
        ModelOutput.from_content("mockllm/model", "done"),
    )
    sample = Sample("go", files={"given": "a file\n"}, setup="#!/bin/sh\necho set up > made")
    task = Task([sample], solver=[use_tools(bash()), generate()], sandbox=("sbxd", str(policy)))
    (log,) = await eval_async(task, model=model, log_dir=os.fspath(scratch / "logs"))
    assert log.status == "success", log.error
    assert log.samples[0].messages[-2].text == "a file\nset up\nfrom the policy\n"
    assert daemon.call("sandbox.list")["sandboxes"] == []
