"""Hexadecimal text, as a terminal or a program prints it. It is the last resort for any text."""

import itertools
import re
from collections.abc import Iterator

from biosoc_host.captures.interface import Format, bad_line, one_stream
from biosoc_host.captures.source import CaptureFile
from biosoc_host.errors import InputError

MAX_TITLE_LINES = 20
_COMMENT = re.compile(r"(?:#|//).*")
_OFFSET = r"^[ \t]*(?:0x)?[0-9a-f]"
_DUMPS = (
    # The offset, and the printable characters after the data, as xxd writes them; then hexdump and od.
    (re.compile(_OFFSET + r"+:[ \t]"), re.compile(_OFFSET + r"+:[ \t]*|(?<=[0-9a-f])  .*", re.MULTILINE)),
    (re.compile(_OFFSET + r"{6,8} +\w\w(?:\w\w)? "), re.compile(_OFFSET + r"{6,}| [|>].*", re.MULTILINE)),
)
_RADIX = re.compile(r"\b0x|\\x|h\b")
_SEPARATORS = str.maketrans(dict.fromkeys(",;:\"'[]{}\xa0\x1a\ufeff", " "))
_FOREIGN = re.compile(r"[^0-9a-f\s]")


def _read(file: CaptureFile) -> Iterator[bytes]:
    texts = map(str.lower, file.texts())
    lines = next(texts, "").split("\n")
    titles = next((n for n, line in enumerate(lines[: MAX_TITLE_LINES + 1]) if _is_data(line)), None)
    if titles is None:
        raise InputError(
            f"{file.name} is text in no known format, with no hexadecimal data in its first {MAX_TITLE_LINES} lines: "
            "`biosoc decode --help` lists the formats"
        )
    first = "\n".join(lines[titles:])
    margins = _margins(first)
    width = 0 if margins else _unpadded_width(_digits(first, None).split())
    line, odd_digit = titles + 1, ""
    for text in itertools.chain([first], texts):
        digits = _digits(text, margins)
        if foreign := _FOREIGN.search(digits):
            raise _refusal(file, text, line, digits.count("\n", 0, foreign.start()))
        words = digits.split()
        digits = odd_digit + "".join([word.zfill(width) for word in words] if width else words)
        odd_digit = digits[-1] if len(digits) % 2 else ""
        yield bytes.fromhex(digits.removesuffix(odd_digit))
        line += text.count("\n")


def _margins(text: str) -> re.Pattern[str] | None:
    return next((margins for sign, margins in _DUMPS if sign.match(text)), None)


def _digits(text: str, margins: re.Pattern[str] | None) -> str:
    """Only numbers, white space and mistakes, line for line."""
    text = _COMMENT.sub("", margins.sub("", text) if margins else text)
    return (_RADIX.sub(" ", text) if "x" in text or "h" in text else text).translate(_SEPARATORS)


def _is_data(line: str) -> bool:
    digits = _digits(line, _margins(line))
    return bool(digits.strip()) and not _FOREIGN.search(digits)


def _unpadded_width(words: list[str]) -> int:
    """The digits in a word, if leading zeros were left out. The last word may just have been cut off."""
    widths = set(map(len, words[:-1]))
    return max(widths) if any(width % 2 for width in widths) and max(widths) in (2, 4, 8) else 0


def _refusal(file: CaptureFile, text: str, first_line: int, index: int) -> InputError:
    line = text.split("\n")[index].strip()
    remedy = (
        "it stands for repeated lines, so dump with -v" if line == "*" else "remove it, or put # before it"
    )
    return bad_line(file, first_line + index, line, f"is not hexadecimal: {remedy}")


FORMAT = Format("hexadecimal text", lambda file: file.encoding, one_stream(_read))
