"""What the formats of decoded words share: numbers in any radix, their width, and the choice among columns."""

import itertools
import logging
import re
from collections.abc import Iterable, Iterator, Sequence

from biosoc_host.captures.interface import ByteStream, also_has_packets
from biosoc_host.captures.repair import choose_repair
from biosoc_host.errors import InputError

log = logging.getLogger(__name__)

MAX_WORD_DIGITS = 4096
Words = Sequence[int | None]
"""None is a word with unknown bits."""
_LIKELIEST = 3
_PIECE_WORDS = 1 << 13
_COMMENT = re.compile(r"//[^\n]*|#[^\n]*|/\*.*?(?:\*/|\Z)", re.DOTALL)


def parse_word(digits: str, radix: int) -> int | None:
    """The number, or None if a digit is Verilog's x, z or ?. Raises `ValueError` for anything else."""
    if len(digits) > MAX_WORD_DIGITS or not digits.isascii():
        raise ValueError(digits)
    digits = digits.lower().replace("_", "")
    if re.fullmatch(r"[0-9a-f]*[xz?][0-9a-fxz?]*", digits):
        return None
    return int(digits, radix)


def word_bytes(batches: Iterable[Words], source: str, bits: int | None = None) -> Iterator[bytes]:
    """The words one after the other, highest bit first. Unknown ones are left out, which makes a gap.

    Without `bits`, the first words give the width. Their markers fill it, whatever zeros the text has in front.
    """
    batches, first = iter(batches), []
    if bits is None:
        for batch in itertools.islice(batches, 16):
            first.append(batch)
            if any(batch):
                break
        bits = _width([word for batch in first for word in batch if word])
    rest, unknown, mask = "", 0, (1 << bits) - 1
    pieces = (
        each[at : at + _PIECE_WORDS]
        for each in itertools.chain(first, batches)
        for at in range(0, len(each), _PIECE_WORDS)
    )
    for batch in pieces:
        words = [word for word in batch if word is not None]
        unknown += len(batch) - len(words)
        if words and not -(1 << bits - 1) <= min(words) <= max(words) <= mask:
            raise InputError(
                f"{source} has words of {bits} bits, and then a wider one: give all the same width"
            )
        if bits % 8:
            digits = rest + "".join([format(word & mask, f"0{bits}b") for word in words])
            count = len(digits) // 8
            yield int("0" + digits[: 8 * count], 2).to_bytes(count)
            rest = digits[8 * count :]
        else:
            yield b"".join([(word & mask).to_bytes(bits // 8) for word in words])
    if rest:
        yield int(rest.ljust(8, "0"), 2).to_bytes()
    if unknown:
        log.warning("%s has unknown bits in %d of its words, which are left out", source, unknown)


def _width(words: list[int]) -> int:
    bits = max((word.bit_length() if word > 0 else (~word).bit_length() + 1 for word in words), default=8)
    if min(words, default=0) < 0:
        return max(8, 1 << (bits - 1).bit_length())
    return bits if bits <= 2 else -(-bits // 4) * 4


def likeliest_first(candidates: Sequence[tuple[bytes, ByteStream]]) -> Iterator[ByteStream]:
    """The few streams whose first bytes, given with each, have the most packets."""
    if len(candidates) < 2:
        yield from (stream for _, stream in candidates)
        return
    distinct = dict(reversed(candidates))
    scores = {sample: _score(sample) for sample in reversed(distinct)}
    ranked = sorted(scores, key=lambda sample: (-scores[sample], -len(set(sample))))
    for sample in ranked[:_LIKELIEST]:
        stream = distinct[sample]
        others = [
            distinct[other] for other in ranked if scores[other] and distinct[other].signal != stream.signal
        ]
        yield stream._replace(warnings=tuple(also_has_packets(other.signal) for other in others[:1]))


def _score(sample: bytes) -> float:
    """Padding counts against a stream: it may be words that a strobe would leave out."""
    repair = choose_repair(sample)
    return (
        repair.survey.packets
        * repair.survey.convincing
        / (2 if repair.framing and repair.framing.is_padded else 1)
    )


def without_comments(texts: Iterable[str]) -> Iterator[str]:
    """The text without the comments of C, Verilog and scripts. Its line ends stay."""
    opener = ""
    for text in texts:
        text, opener = opener + text, ""
        if comments := list(_COMMENT.finditer(text)):
            last = comments[-1]
            if last.end() == len(text) and not re.fullmatch(r"/\*.*\*/", last[0], re.DOTALL):
                opener = "/*" if last[0].startswith("/*") else "//"
            text = _COMMENT.sub(lambda comment: " " + "\n" * comment[0].count("\n"), text)
        yield text


def line_of(word: str, text: str, first_line: int) -> int:
    """The number of the line of `text` in which this word first stands by itself."""
    found = re.search(rf"(?<!\w){re.escape(word[:100])}(?!\w)", text)
    return first_line + text.count("\n", 0, found.start() if found else text.find(word))
