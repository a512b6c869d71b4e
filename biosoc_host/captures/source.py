"""A capture's bytes or text, which can be read from the start as often as recognising it takes."""

import codecs
import itertools
import re
import string
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from biosoc_host.errors import InputError

HEAD_BYTES = 1 << 20
"""So much of a capture decides what it is."""
_TEXT_PIECE = 1 << 20
"""Characters. A longer line is taken in pieces, so that memory stays bounded."""
_OPENING = 1 << 16
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1b-\x1f]")
_COLOUR = re.compile(r"\x1b\[[0-9;]{0,30}m")
_WORD = string.hexdigits + "xXhH\\"


class CaptureFile:
    """`read` gives the bytes in pieces, each time from the start. `path` is None unless it is a regular file."""

    def __init__(self, read: Callable[[], Iterable[bytes]], name: str, path: Path | None = None) -> None:
        self.pieces, self.name, self.path = read, name, path
        self.head = peek(read(), _OPENING)[0][:_OPENING]
        """The first 64 KiB."""
        if not self.head:
            raise InputError(f"{name} is empty: there is nothing to decode")
        self.encoding = _text_encoding(self.head)
        self.opening = _plain(self.head.decode(self.encoding, "replace")) if self.encoding else ""
        """`head` as text. Empty if the file is not text."""

    def texts(self) -> Iterator[str]:
        """The text with plain line ends, in large pieces. They are cut between lines, or at least between words."""
        rest = ""
        for text in codecs.iterdecode(self.pieces(), self.encoding or "latin-1", "replace"):
            rest += text
            if len(rest) >= _TEXT_PIECE:
                lines = rest.rfind("\n") + 1 or rest.rfind("\r", 0, -1) + 1
                cut = lines or max(map(rest.rfind, " \t,")) + 1 or len(rest.rstrip(_WORD)) or len(rest)
                yield _plain(rest[:cut])
                rest = rest[cut:]
        yield _plain(rest).rstrip("\x1a")

    def lines(self) -> Iterator[tuple[int, list[str]]]:
        """The text in batches of lines, each batch with the number of its first line."""
        number = 1
        for text in self.texts():
            if len(text) >= _TEXT_PIECE and "\n" not in text:
                raise InputError(
                    f"line {number} of {self.name} is too long: the limit is {_TEXT_PIECE:,} characters"
                )
            lines = text.removesuffix("\n").split("\n")
            yield number, lines
            number += len(lines)

    @contextmanager
    def seekable(self) -> Iterator[IO[bytes]]:
        """The whole file. What comes through a pipe is first copied to a temporary one."""
        with self.path.open("rb") if self.path else tempfile.TemporaryFile() as file:
            if not self.path:
                file.writelines(self.pieces())
            yield file


class Replay:
    """Lets a pipe be read from the start again, by keeping its bytes in `spool` until `stop_keeping`."""

    def __init__(self, pieces: Iterable[bytes], spool: IO[bytes]) -> None:
        self._pieces, self._spool = iter(pieces), spool
        self._kept, self._keeping = 0, True

    def __call__(self) -> Iterator[bytes]:
        done = 0
        while True:
            self._spool.seek(min(done, self._kept))
            if done < self._kept:
                piece = self._spool.read(HEAD_BYTES)
            elif (piece := next(self._pieces, b"")) and self._keeping:
                self._kept += self._spool.write(piece)
            if not piece:
                return
            done += len(piece)
            yield piece

    def stop_keeping(self) -> None:
        """Only the reading that is under way will go on."""
        self._keeping = False


def peek(pieces: Iterable[bytes], count: int = HEAD_BYTES) -> tuple[bytes, Iterator[bytes]]:
    """The first `count` bytes or more, and all pieces including those."""
    rest, head = iter(pieces), bytearray()
    while len(head) < count and (piece := next(rest, None)) is not None:
        head += piece
    return bytes(head), itertools.chain([bytes(head)], rest)


def _text_encoding(head: bytes) -> str | None:
    for encoding in "utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be":
        text = _COLOUR.sub("", head[:4096].decode(encoding, "replace"))
        # The last column of a hex editor's dump has many characters that are not ASCII.
        mostly_ascii = len(text.encode("ascii", "ignore")) > 0.6 * len(text)
        if mostly_ascii and len(_CONTROL.findall(text)) <= len(text) // 2000:
            return encoding
    return None


def _plain(text: str) -> str:
    text = _COLOUR.sub("", text) if "\x1b" in text else text
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ").lstrip("\ufeff")
