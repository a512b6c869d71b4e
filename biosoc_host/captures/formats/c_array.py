"""An array in the source of C and its relatives, as `xxd -i`, debuggers and hex editors write it."""

import re
from collections.abc import Iterator

from biosoc_host.captures.formats.words import Words, line_of, without_comments, word_bytes
from biosoc_host.captures.interface import Format, bad_line, one_stream
from biosoc_host.captures.source import CaptureFile

_START = re.compile(
    r"(?:=[^=;{]{0,40}?|\]\s{0,40}|\A\s*)[{\[(](?=[\s{\[]{0,200}(?:\(\w+\) ?)?-?\d\w{0,70}\s{0,40},)"
)
"""The opening bracket, before a number and a comma."""
_NUMBER = re.compile(
    r"([-+]?)(0x[0-9a-f]{1,64}|0b[01]{1,256}|0[0-7]{0,64}|[1-9][0-9]{0,64})(?:u?l{0,2}|l{1,2}u|[ui]\d\d?)"
)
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


def _words(file: CaptureFile) -> Iterator[Words]:
    """Those of the first array. Brackets within it only group them."""
    start = _START.search(next(without_comments([file.opening])))
    line, depth, skipped = 1, 1, start.end() if start else 0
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
    if not (number := _NUMBER.fullmatch(word.lower().replace("_", "").replace("'", ""))):
        raise bad_line(file, line_of(word, text, line), word, "is no number: write it like 0xFF or 255")
    sign, digits = number.groups()
    return int(sign + digits, 8 if digits.isdigit() and digits.startswith("0") else 0)


FORMAT = Format("a C array", _matches, one_stream(lambda file: word_bytes(_words(file), file.name)))
