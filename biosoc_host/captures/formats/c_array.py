"""An array in the source of C and its relatives, as `xxd -i`, debuggers and hex editors write it."""

import itertools
import re
from collections.abc import Iterator

from biosoc_host.captures.formats.words import Words, line_of, without_comments, word_bytes
from biosoc_host.captures.interface import ByteStream, Format, Hints, bad_line
from biosoc_host.captures.source import CaptureFile

MAX_ARRAYS = 16
_START = re.compile(
    r"(?:=[^=;{]{0,40}?|\]\s{0,40}|\A\s*)[{\[(](?=[\s{\[]{0,200}(?:\(\w+\) ?)?-?\d[\w']{0,70}\s{0,40},)"
)
"""The opening bracket, before a number and a comma."""
_NUMBER = re.compile(
    r"([-+]?)(0x[0-9a-f]{1,64}|0b[01]{1,256}|0[0-7]{0,64}|[1-9][0-9]{0,64})(?:u?l{0,2}|l{1,2}u|[ui]\d\d?)"
)
_VERILOG_HEX = re.compile(r"^\d{0,3}'h")
_CAST = re.compile(r"\([a-zA-Z_][\w ]{0,30}\)")
_BRACKET = re.compile(r"[{}\[\]()]")


def _matches(file: CaptureFile) -> bool:
    text = next(without_comments([file.opening]))
    start = _START.search(text)
    # Bare hexadecimal numbers in brackets are left to the reader of plain text.
    words = _BRACKET.sub(" ", text[start.start() :].partition(";")[0]).split(",")[1:-1] if start else []
    return start is not None and (
        "=" in start[0] or all(_NUMBER.fullmatch(word.strip().lower()) for word in words[:64])
    )


def _streams(file: CaptureFile, _: Hints) -> Iterator[ByteStream]:
    starts = list(itertools.islice(_START.finditer(next(without_comments([file.opening]))), MAX_ARRAYS))
    for number, start in enumerate(starts, 1):
        yield ByteStream(
            word_bytes(_words(file, start.end()), file.name), f"array {number}" * (len(starts) > 1)
        )


def _words(file: CaptureFile, skipped: int) -> Iterator[Words]:
    """Those of the array that begins after `skipped` characters. Brackets within it only group them."""
    line, depth = 1, 1
    for text in without_comments(file.texts()):
        body, skipped = _CAST.sub("", text[skipped:]), max(skipped - len(text), 0)
        for bracket in _BRACKET.finditer(body):
            depth += 1 if bracket[0] in "{[(" else -1
            if not depth:
                body = body[: bracket.start()]
                break
        words = _BRACKET.sub(" ", body).replace(",", " ").split()
        values = {word: _value(word, file, text, line) for word in dict.fromkeys(words)}
        yield [values[word] for word in words]
        if not depth:
            return
        line += text.count("\n")


def _value(word: str, file: CaptureFile, text: str, line: int) -> int:
    plain = _VERILOG_HEX.sub("0x", word.lower()).replace("_", "").replace("'", "")
    if not (number := _NUMBER.fullmatch(plain)):
        raise bad_line(file, line_of(word, text, line), word, "is no number: write it like 0xFF or 255")
    sign, digits = number.groups()
    return int(sign + digits, 8 if digits.isdigit() and digits.startswith("0") else 0)


FORMAT = Format("a C array", _matches, _streams)
