"""Captures that were saved as hexadecimal text: by a terminal, a logic analyser, xxd, hexdump or od."""

import codecs
import itertools
import logging
import re
from collections.abc import Iterable, Iterator

from biosoc_host.errors import InputError
from firmware_protocol.text import shown

log = logging.getLogger(__name__)

MAX_TITLE_LINES = 20
_LONGEST_LINE = 1 << 20
"""Characters. A longer line is taken in pieces, so that memory stays bounded."""
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1b-\x1f]")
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
_DIGITS = "0123456789abcdef"


def text_encoding(head: bytes) -> str | None:
    """The encoding of a file that begins like this, or None if it is not text."""
    start = head[:4096]
    for encoding in ("latin-1", "utf-16-le", "utf-16-be"):
        text = start.decode(encoding, "ignore")
        if not _CONTROL.search(text) and len(text.encode("ascii", "ignore")) > 0.9 * len(text):
            return "utf-8" if encoding == "latin-1" else encoding
    return None


def from_hex(pieces: Iterable[bytes], encoding: str, name: str) -> Iterator[bytes]:
    """The bytes that the text spells."""
    texts = _whole_lines(codecs.iterdecode(pieces, encoding, "replace"))
    lines = next(texts, "").split("\n")
    titles = next((n for n, line in enumerate(lines[: MAX_TITLE_LINES + 1]) if _is_data(line)), None)
    if titles is None:
        raise InputError(
            f"{name} is text with no hexadecimal data in its first {MAX_TITLE_LINES} lines: "
            "give the bytes of the dataport, in binary or like FF90 0001"
        )
    first = "\n".join(lines[titles:])
    margins = _margins(first)
    width = 0 if margins else _unpadded_width(_digits(first, None).split())
    log.info("%s is hexadecimal text%s", name, f" from line {titles + 1} on" if titles else "")
    line, odd_digit = titles + 1, ""
    for text in itertools.chain([first], texts):
        digits = _digits(text, margins)
        if foreign := _FOREIGN.search(digits):
            raise _refusal(name, text, line, digits.count("\n", 0, foreign.start()))
        words = digits.split()
        digits = odd_digit + "".join([word.zfill(width) for word in words] if width else words)
        odd_digit = digits[-1] if len(digits) % 2 else ""
        yield bytes.fromhex(digits.removesuffix(odd_digit))
        line += text.count("\n")


def _whole_lines(texts: Iterable[str]) -> Iterator[str]:
    """The text in lower case and with plain line ends, in large pieces that do not part a number."""
    rest = ""
    for text in texts:
        rest += text.lower()
        if len(rest) >= _LONGEST_LINE:
            lines = rest.rfind("\n") + 1 or rest.rfind("\r", 0, -1) + 1
            cut = lines or len(rest.rstrip(_DIGITS + "xh")) or len(rest)
            yield _plain(rest[:cut])
            rest = rest[cut:]
    yield _plain(rest)


def _plain(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff")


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


def _refusal(name: str, text: str, first_line: int, index: int) -> InputError:
    line = text.split("\n")[index].strip()
    remedy = (
        "it stands for repeated lines, so dump with -v" if line == "*" else "remove it, or put # before it"
    )
    return InputError(f"line {first_line + index} of {name}, {shown(line)}, is not hexadecimal: {remedy}")
