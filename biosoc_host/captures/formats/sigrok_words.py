"""The words that sigrok-cli prints for a protocol decoder, like `spi-1: FF`."""

import itertools
import re
from collections.abc import Iterable, Iterator

from biosoc_host.captures.formats.words import Words, likeliest_first, word_bytes
from biosoc_host.captures.interface import ByteStream, Format, Hints
from biosoc_host.captures.source import CaptureFile

MAX_DECODERS = 8
_LINE = re.compile(
    r"^ *(?:\d+-\d+ )?([a-z][a-z0-9_]{1,30}-\d{1,3}): +(?:[\w -]{1,40}: +)?"
    r"\"?([0-9A-Fa-f]{2,16}(?: [0-9A-Fa-f]{2,16})*)\"?[ \t]*$",
    re.MULTILINE,
)
"""Sample numbers, the decoder, a caption, and words. A single digit is a bit of a word that follows."""
_TURNS = {"": (0, 1), ", first of each two lines": (0, 2), ", second of each two lines": (1, 2)}
"""MISO and MOSI take turns, and nothing marks them. A line with a whole transfer repeats the words before it."""


def _streams(file: CaptureFile, _: Hints) -> Iterator[ByteStream]:
    first = list(itertools.islice(file.texts(), 1))
    decoders = list(dict.fromkeys(decoder for decoder, _ in _LINE.findall(first[0])))[:MAX_DECODERS]
    return likeliest_first(
        [
            (
                b"".join(word_bytes(_words(first, decoder, transfers, *turn), file.name)),
                ByteStream(
                    word_bytes(_words(file.texts(), decoder, transfers, *turn), file.name), decoder + which
                ),
            )
            for decoder in decoders
            for transfers in (False, True)
            for which, turn in _TURNS.items()
        ]
    )


def _words(texts: Iterable[str], decoder: str, transfers: bool, turn: int, turns: int) -> Iterator[Words]:
    for text in texts:
        lines = [
            words for name, words in _LINE.findall(text) if name == decoder and (" " in words) == transfers
        ]
        yield [int(word, 16) for line in lines[turn::turns] for word in line.split()]
        turn = (turn - len(lines)) % turns


FORMAT = Format("the text of a sigrok decoder", lambda file: _LINE.search(file.opening), _streams)
