"""Arithmetic on gaps."""

from collections.abc import Iterable
from itertools import groupby
from typing import NamedTuple

from firmware_protocol.blocks import Gap


class Loss(NamedTuple):
    """A span of rows that one or more chips lost together."""

    row: int
    length: int
    chips: tuple[int, ...]
    cause: str


def continues(gap: Gap, earlier: Gap) -> bool:
    return (gap.row, gap.chip, gap.cause) == (earlier.row + earlier.length, earlier.chip, earlier.cause)


def joined(gaps: Iterable[Gap]) -> list[Gap]:
    """Adjoining gaps of one chip and cause as one, by row and then chip."""
    result: list[Gap] = []
    for gap in sorted(gaps, key=lambda gap: (gap.chip, gap.row)):
        if result and continues(gap, result[-1]):
            result[-1] = result[-1]._replace(length=result[-1].length + gap.length)
        else:
            result.append(gap)
    return sorted(result, key=lambda gap: (gap.row, gap.chip))


def losses(gaps: Iterable[Gap]) -> list[Loss]:
    """The gaps as a summary counts them: a span that several chips share is one loss."""
    ordered = sorted((gap.row, gap.length, gap.cause, gap.chip) for gap in joined(gaps))
    return [
        Loss(row, length, tuple(chip for *_, chip in group), cause)
        for (row, length, cause), group in groupby(ordered, key=lambda entry: entry[:3])
    ]


def spans(gaps: Iterable[Gap]) -> list[range]:
    """The rows that any of the gaps touches, in as few spans as possible."""
    return union(range(gap.row, gap.row + gap.length) for gap in gaps)


def union(ranges: Iterable[range]) -> list[range]:
    result: list[range] = []
    for span in sorted(filter(None, ranges), key=lambda span: span.start):
        if result and span.start <= result[-1].stop:
            result[-1] = range(result[-1].start, max(result[-1].stop, span.stop))
        else:
            result.append(span)
    return result


def difference(ranges: Iterable[range], removed: Iterable[range]) -> list[range]:
    """The rows of `ranges` that are in none of `removed`."""
    holes = iter(union(removed))
    hole = next(holes, None)
    result = []
    for span in union(ranges):
        start = span.start
        while hole and hole.start < span.stop:
            result.append(range(start, hole.start))
            start = max(start, hole.stop)
            if hole.stop > span.stop:
                break
            hole = next(holes, None)
        result.append(range(start, span.stop))
    return [span for span in result if span]
