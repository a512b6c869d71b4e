"""Memory files: those of Verilog's $readmemh and $readmemb, Xilinx's COE, and lists of decimal words."""

import re
from collections.abc import Iterator

from biosoc_host.captures.formats.words import Words, line_of, parse_word, without_comments, word_bytes
from biosoc_host.captures.interface import Format, bad_line, one_stream
from biosoc_host.captures.source import CaptureFile
from firmware_protocol.dataport import PACKET_BYTES

_COE = re.compile(
    r"memory_initialization_(?:radix\s*=\s*(\d\d?)|vector\s*=)|^;.*", re.IGNORECASE | re.MULTILINE
)
_ADDRESS = re.compile(r"@\s*(?:0[xX])?([0-9a-fA-F_]{1,20})")
_LITERAL = re.compile(r"(?:\d{0,4}'s?([hbod])|0x(?=[0-9a-f]{2}))?(.*)", re.IGNORECASE | re.DOTALL)
_RADIXES = {"h": 16, "b": 2, "o": 8, "d": 10}
_WORD = re.compile(r"(?:@|\d*'s?[hbod])?[0-9a-fxz?_]+|@", re.IGNORECASE)
_SIGN = re.compile(r"[@_'z?]|(?<!\b0)x|x(?![0-9a-f])", re.IGNORECASE)
"""What plain hexadecimal text does not have."""


def _split(text: str) -> list[str]:
    return text.replace(",", " ").replace(";", " ").split()


def _first_words(file: CaptureFile) -> list[str]:
    return _split(_COE.sub("", next(without_comments([file.opening]))))[:-1]


def _radix(words: list[str]) -> int:
    """In hexadecimal the marker has letters. In decimal it is 255, or a longer number."""
    data = " ".join(word for word in words if not word.startswith("@"))
    if "1" in data and re.fullmatch("[01xzXZ_ ]+", data):
        return 2
    return 10 if re.fullmatch("[0-9 ]+", data) and re.search(r"\b(255|654\d\d|428\d{7})\b", data) else 16


def _matches(file: CaptureFile) -> bool:
    words = _first_words(file)
    if "memory_initialization_vector" in file.opening.lower():
        return True
    if not words or not all(map(_WORD.fullmatch, words[:64])):
        return False
    if len(words) >= PACKET_BYTES and all(len(word) > 4 and word.startswith("0") for word in words):
        return True  # The memory is wider than the words in it.
    return "/*" in file.opening or any(map(_SIGN.search, words)) or _radix(words) != 16


def _read(file: CaptureFile) -> Iterator[bytes]:
    stated = [int(radix) for radix in _COE.findall(file.opening) if radix in ("2", "10", "16")]
    radix = stated[0] if stated else _radix(_first_words(file))
    return word_bytes(_words(file, radix), file.name)


def _words(file: CaptureFile, radix: int) -> Iterator[Words]:
    """Within each megabyte, words are put in the order of their addresses."""
    line, latest = 1, -1
    for text in without_comments(file.texts()):
        first, *rest = _ADDRESS.split(_COE.sub("", text))
        values = {
            word: _value(word, radix, file, text, line)
            for word in dict.fromkeys(_split(" ".join([first, *rest[1::2]])))
        }
        addresses = [int("0" + address.replace("_", ""), 16) for address in rest[::2]]
        words = _split(first)
        for address, typed, segment in sorted(
            zip(addresses, rest[::2], map(_split, rest[1::2]), strict=True)
        ):
            if segment and address <= latest:
                raise bad_line(
                    file,
                    line_of(typed, text, line),
                    f"@{typed}",
                    "repeats an address, or goes far back: sort the file",
                )
            latest = address + len(segment) - 1 if segment else latest
            words += segment
        yield [values[word] for word in words]
        line += text.count("\n")


def _value(word: str, radix: int, file: CaptureFile, text: str, line: int) -> int | None:
    base, digits = _LITERAL.findall(word)[0]
    try:
        return parse_word(digits, _RADIXES[base.lower()] if base else radix)
    except ValueError:
        raise bad_line(
            file, line_of(word, text, line), word, "is no number: remove it, or put // before it"
        ) from None


FORMAT = Format("a list of words", _matches, one_stream(_read))
