"""The `sbxd` sandbox for Inspect. Installing the extra registers it."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal, overload

from inspect_ai.util import (
    ExecResult,
    OutputLimitExceededError,
    SandboxConnection,
    SandboxEnvironment,
    SandboxEnvironmentConfigType,
    SandboxEnvironmentLimits,
    SandboxTimeoutError,
    SandboxUnavailableError,
    SandboxUserUnsupportedError,
    sandboxenv,
)

from sbxctl import AsyncClient, AsyncSandbox, Conflict, FileFailed, NotFound

__all__ = ["SbxdSandboxEnvironment"]

_CANNOT_EXECUTE = 126


@contextmanager
def _translated(path: str | None = None) -> Iterator[None]:
    try:
        yield
    except FileFailed as error:
        raise OSError(error.errno, os.strerror(error.errno), path) from error
    except (Conflict, NotFound) as error:
        raise SandboxUnavailableError(str(error)) from error


@sandboxenv(name="sbxd")
class SbxdSandboxEnvironment(SandboxEnvironment):
    """One sandbox for each sample. The config, if there is one, is a policy file."""

    def __init__(self, sandbox: AsyncSandbox) -> None:
        super().__init__()
        self._sandbox = sandbox

    @classmethod
    async def sample_init(
        cls, task_name: str, config: SandboxEnvironmentConfigType | None, metadata: dict[str, str]
    ) -> dict[str, SandboxEnvironment]:
        if not isinstance(config, str | None):
            raise TypeError("the config of the sbxd sandbox is the path of a policy file")
        return {"default": cls(await AsyncClient(config).sandbox())}

    @classmethod
    async def sample_cleanup(
        cls,
        task_name: str,
        config: SandboxEnvironmentConfigType | None,
        environments: dict[str, SandboxEnvironment],
        interrupted: bool,
    ) -> None:
        for environment in environments.values():
            await environment.as_type(cls)._sandbox.destroy()

    async def _require(self, user: str | None) -> None:
        if user is None:
            return
        ours = (await self._sandbox.run("id -u; id -un")).stdout.split()
        if user not in ours:
            raise SandboxUserUnsupportedError(f"an sbxd sandbox has one user, and {user} is not it")

    async def exec(
        self,
        cmd: list[str],
        input: str | bytes | None = None,
        cwd: str | None = None,
        env: dict[str, str] | None = None,
        user: str | None = None,
        timeout: int | None = None,
        timeout_retry: bool = True,
        concurrency: bool = True,
    ) -> ExecResult[str]:
        limits = SandboxEnvironmentLimits
        with _translated():
            await self._require(user)
            result = await self._sandbox.run(
                cmd,
                stdin=input,
                cwd=cwd,
                env=env,
                timeout=await self._sandbox._within_policy(timeout or 0),
                max_inline_bytes=min(limits.MAX_EXEC_OUTPUT_SIZE, 64 << 20),
            )
        output = result.stdout + result.stderr
        if result.ended_by == "timeout":
            raise SandboxTimeoutError("the command timed out", output, reason="command")
        if result.ended_by == "lost" or result.returncode is None:
            raise SandboxUnavailableError("; ".join(result.warnings))
        if result.truncated:
            raise OutputLimitExceededError(limits.MAX_EXEC_OUTPUT_SIZE_STR, output)
        if result.returncode == _CANNOT_EXECUTE and f"{cmd[0]}: Permission denied" in result.stderr:
            raise PermissionError(result.stderr.strip())
        return ExecResult(result.returncode == 0, result.returncode, result.stdout, result.stderr)

    async def write_file(
        self, file: str, contents: str | bytes, *, user: str | None = None
    ) -> None:
        with _translated(file):
            await self._require(user)
            await self._sandbox.write_file(file, contents)

    @overload
    async def read_file(
        self, file: str, text: Literal[True] = True, *, user: str | None = None
    ) -> str: ...

    @overload
    async def read_file(
        self, file: str, text: Literal[False], *, user: str | None = None
    ) -> bytes: ...

    async def read_file(
        self, file: str, text: bool = True, *, user: str | None = None
    ) -> str | bytes:
        limit = SandboxEnvironmentLimits.MAX_READ_FILE_SIZE
        with _translated(file):
            await self._require(user)
            data = await self._sandbox.read_file(file, limit=limit + 1)
        if len(data) > limit:
            raise OutputLimitExceededError(SandboxEnvironmentLimits.MAX_READ_FILE_SIZE_STR, None)
        return data.decode() if text else data

    async def connection(self, *, user: str | None = None) -> SandboxConnection:
        await self._require(user)
        return SandboxConnection(type="sbxd", command=f"sbxctl exec -t {self._sandbox.id} -- bash")
