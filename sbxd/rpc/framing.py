"""Cutting a byte stream into lines of bounded length. No I/O."""


class Lines:
    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._partial = bytearray()
        self._skipping = False

    @property
    def buffered(self) -> int:
        return len(self._partial)

    def feed(self, data: bytes, room: bool = True) -> list[bytes | None]:
        """The lines that `data` completes. None stands for one that was too long to keep.

        Without `room`, a line that is still unfinished counts as too long.
        """
        lines: list[bytes | None] = []
        pieces = data.split(b"\n")
        for index, piece in enumerate(pieces):
            complete = index < len(pieces) - 1
            fits = self.buffered + len(piece) <= self._limit and (room or complete or not piece)
            if not self._skipping and not fits:
                self._partial.clear()
                self._skipping = True
                lines.append(None)
            if self._skipping:
                self._skipping = not complete
            elif not complete:
                self._partial += piece
            else:
                line = b"".join((self._partial, piece))
                self._partial.clear()
                if line and not line.isspace():
                    lines.append(line)
        return lines
