"""A sandbox backend for LangChain's deepagents."""

import errno

from deepagents.backends.protocol import ExecuteResponse, FileDownloadResponse, FileUploadResponse
from deepagents.backends.sandbox import BaseSandbox

from sbxctl import FileFailed, InvalidParams, Sandbox

__all__ = ["SbxdSandbox"]

# deepagents parses what its own file scripts print, so output must arrive whole.
_MAX_OUTPUT = 16 << 20
_CODES = {
    errno.ENOENT: "file_not_found",
    errno.EISDIR: "is_directory",
    **dict.fromkeys((errno.EACCES, errno.EPERM, errno.EROFS), "permission_denied"),
    **dict.fromkeys((errno.ENOTDIR, errno.ENAMETOOLONG), "invalid_path"),
}


def _code(error: FileFailed | InvalidParams) -> str:
    return _CODES.get(error.errno, str(error)) if isinstance(error, FileFailed) else "invalid_path"


def _absolute(path: str) -> str:
    if not path.startswith("/"):
        raise InvalidParams("deepagents allows absolute paths only")
    return path


class SbxdSandbox(BaseSandbox):
    """Pass it to `create_deep_agent` as `backend`. The sandbox stays yours to destroy."""

    def __init__(self, sandbox: Sandbox) -> None:
        self._sandbox = sandbox

    @property
    def id(self) -> str:
        return self._sandbox.id

    def execute(self, command: str, *, timeout: int | None = None) -> ExecuteResponse:
        # The model chooses `timeout`, so it must not lift the policy's.
        result = self._sandbox.run(
            command,
            timeout=self._sandbox._within_policy(timeout),
            merge_stderr=True,
            max_inline_bytes=_MAX_OUTPUT,
        )
        ending = f"\n[ended by {result.ended_by}]" if result.ended_by else ""
        return ExecuteResponse(result.stdout + ending, result.returncode, result.truncated)

    def upload_files(self, files: list[tuple[str, bytes]]) -> list[FileUploadResponse]:
        responses = [FileUploadResponse(path) for path, _ in files]
        for response, (path, content) in zip(responses, files, strict=True):
            try:
                self._sandbox.write_file(_absolute(path), content)
            except (FileFailed, InvalidParams) as error:
                response.error = _code(error)
        return responses

    def download_files(self, paths: list[str]) -> list[FileDownloadResponse]:
        responses = [FileDownloadResponse(path) for path in paths]
        for response in responses:
            try:
                response.content = self._sandbox.read_file(_absolute(response.path))
            except (FileFailed, InvalidParams) as error:
                response.error = _code(error)
        return responses
