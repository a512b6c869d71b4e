"""How an EDF+ file is cut into data records, and how its annotations are spread over them."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from fractions import Fraction
from itertools import chain

from biosoc_host.errors import InputError
from firmware_protocol.text import printable

MICROSECONDS = 10**6
MAX_RECORDS = 99_999_999
MAX_RECORD_BYTES = 10 * 2**20
"""EDFlib, and with it EDFbrowser and pyedflib, refuses larger records."""
_ADVISED_RECORD_BYTES = 61440
_SPARE_BYTES = 1024  # for annotations in every record, so that a busy one keeps its own
_FEW_RECORDS = 100_000
_SEARCH = 1000  # longer records to try


def record_rows(rate: Fraction, rows: int, row_bytes: int) -> int:
    """Rows in a record, such that eight characters state its duration exactly and the rate is not rounded.

    Readers divide the rows by the duration in floating point, so that quotient must be exact too. Within this,
    up to a second's worth, and fewer if that spares the last record its padding.
    """
    for decimals in range(6, -1, -1):
        least = (Fraction(10**decimals) / rate).denominator
        if (
            len(seconds(round(least / rate * MICROSECONDS))) <= 8
            and least * row_bytes < MAX_RECORD_BYTES // 2
        ):
            break
    else:
        raise InputError(
            f"EDF and BDF cannot state {float(rate):.10g} Hz exactly: resample to a rounder rate"
        )
    most = max(min(int(rate), _ADVISED_RECORD_BYTES // row_bytes, rows) // least, 1)
    # Each record costs an annotation, so only a short file can afford very short ones.
    fewest = min(most // 10, max(most // 51, rows // least // _FEW_RECORDS))
    unpadded = (multiple for multiple in range(most, fewest, -1) if rows % (multiple * least) == 0)
    larger = range(most + 1, min(most + _SEARCH, MAX_RECORD_BYTES // 2 // (least * row_bytes)))
    lengths = (least * multiple for multiple in chain(unpadded, range(most, 0, -1), larger))
    chosen = next((length for length in lengths if _reads_back(length, rate)), least * most)
    if rows > MAX_RECORDS * chosen:
        raise InputError(f"EDF and BDF hold at most {MAX_RECORDS * chosen} such rows: export a shorter span")
    return chosen


def _reads_back(rows: int, rate: Fraction) -> bool:
    duration = seconds(int(rows / rate * MICROSECONDS))
    return len(duration) <= 8 and rows / float(duration) == float(rate)


def seconds(microseconds: int) -> str:
    """As EDF+ writes a time."""
    return f"{microseconds // MICROSECONDS}.{microseconds % MICROSECONDS:06}".rstrip("0").rstrip(".")


class AnnotationTrack:
    """The annotation signal, sized so that nothing is left over.

    Annotations are (onset, duration or None, text) with times in µs from the first row, which is `offset`
    µs after the header's whole second. Each goes into the record of its onset if there is room there.
    """

    def __init__(
        self,
        annotations: Iterable[tuple[int, int | None, str]],
        offset: int,
        records: int,
        record_duration: int,
    ) -> None:
        self._offset, self._records, self._record_duration = offset, records, record_duration
        self._entries = [
            (onset // record_duration, _entry(offset + onset, duration, text))
            for onset, duration, text in sorted(annotations, key=lambda annotation: annotation[0])
        ]
        load: Counter[int] = Counter()
        for record, entry in self._entries:
            load[record] += len(entry)
        self._total = load.total()
        self._share = max(math.ceil(self._total / records), min(max(load.values(), default=0), _SPARE_BYTES))
        longest_stamp = len(_entry(offset + records * record_duration, None, "")) + len(".000000")
        longest_entry = max((len(entry) for _, entry in self._entries), default=0)
        # A record takes entries until it has its share. Six bytes are whole samples in both formats.
        self.size = math.ceil((longest_stamp + self._share + longest_entry) / 6) * 6
        """Bytes in each record."""

    def __iter__(self) -> Iterator[bytes]:
        position, left = 0, self._total
        for record in range(self._records):
            content = _entry(self._offset + record * self._record_duration, None, "")
            full, later_room = len(content) + self._share, (self._records - record - 1) * self._share
            while (
                left and len(content) < full and (self._entries[position][0] <= record or left > later_room)
            ):
                entry = self._entries[position][1]
                content, position, left = content + entry, position + 1, left - len(entry)
            yield content.ljust(self.size, b"\0")


def _entry(onset: int, duration: int | None, text: str) -> bytes:
    lasting = "" if duration is None else f"\x15{seconds(duration)}"
    return f"+{seconds(onset)}{lasting}\x14{printable(text)}\x14\0".encode()
