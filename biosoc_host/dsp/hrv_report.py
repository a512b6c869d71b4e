"""Heart rate variability for a whole span and between its markers, with the intervals that were left out."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from biosoc_host.dsp.hrv import Variability, irregular, out_of_range, variability
from biosoc_host.dsp.rows import Signal

HEADINGS = {
    "heart_rate": ("rate (1/min)", 1),
    "sdnn_ms": ("SDNN (ms)", 1),
    "rmssd_ms": ("RMSSD (ms)", 1),
    "pnn50": ("pNN50 (%)", 1),
    "lf_hf": ("LF/HF", 2),
}
"""The figures that a table shows, each with its decimals."""


class HrvSection(NamedTuple):
    """The figures from `start` up to `stop` seconds. An interval counts if both its beats lie in there."""

    label: str
    """That of the marker at which it begins."""
    start: float
    """Seconds into the recording."""
    stop: float
    """The same."""
    beats: int
    """How many were found."""
    used: int
    """The intervals that the figures come from."""
    left_out: dict[str, int]
    """The other intervals, by reason."""
    marked_seconds: dict[str, float]
    """How long the signal could not be trusted, by cause."""
    figures: Variability
    """The heart rate and its variability."""

    def as_dict(self) -> dict[str, Any]:
        """As JSON values, with the figures beside the other fields."""
        fields = self._asdict()
        del fields["figures"]
        return fields | self.figures._asdict()

    def cells(self) -> list[str]:
        """A row for a table, under `table_headings`."""
        figures = [(getattr(self.figures, name), decimals) for name, (_, decimals) in HEADINGS.items()]
        return [
            self.label,
            *(f"{seconds:.1f}" for seconds in (self.start, self.stop)),
            *(str(count) for count in (self.used, sum(self.left_out.values()))),
            *("-" if value is None else f"{value:.{decimals}f}" for value, decimals in figures),
        ]


def table_headings() -> list[str]:
    """The headings of `HrvSection.cells`."""
    return [
        "section",
        "from (s)",
        "to (s)",
        "intervals",
        "left out",
        *(name for name, _ in HEADINGS.values()),
    ]


@dataclass(frozen=True, eq=False)
class HrvReport:
    """The beats of one lead, and their variability."""

    channel: str
    """Its label."""
    beats: Signal
    """Seconds into the recording, (beats,)."""
    reasons: NDArray[np.str_]
    """Why each interval is left out, (beats - 1,): "irregular", "out_of_range", or a mark like "gap",
    "clipped" or "offset_step". Empty for one that is used."""
    whole: HrvSection
    """From the start to the stop."""
    sections: list[HrvSection]
    """From each marker to the next."""


def analyse(
    channel: str,
    beats: Signal,
    span: tuple[float, float],
    marked: Mapping[str, Signal],
    markers: Sequence[tuple[float, str]],
    keep_irregular: bool = False,
) -> HrvReport:
    """The report on `beats`. All times are in seconds.

    span: the start and stop of the whole.
    marked: by cause, where the signal cannot be trusted: starts and stops, (spans, 2), in order and apart.
    markers: the time and label at which each section begins, in order.
    keep_irregular: leave out no interval for its length.
    """
    beats = beats[(beats >= span[0]) & (beats < span[1])]
    intervals = np.diff(beats)
    reasons = np.zeros(len(intervals), "U16")
    for cause, (starts, stops) in ((cause, spans.T) for cause, spans in marked.items()):
        touched = np.searchsorted(starts, beats[1:], "right") > np.searchsorted(stops, beats[:-1], "right")
        reasons[touched & (reasons == "")] = cause
    broken = reasons != ""
    if not keep_irregular:
        reasons[out_of_range(intervals) & ~broken] = "out_of_range"
        reasons[irregular(intervals, reasons == "")] = "irregular"

    def section(label: str, start: float, stop: float) -> HrvSection:
        first, end = np.searchsorted(beats, [start, stop])
        inside = slice(first, max(end - 1, first))
        used = reasons[inside] == ""
        seconds = {cause: float(np.diff(spans.clip(start, stop)).sum()) for cause, spans in marked.items()}
        return HrvSection(
            label,
            start,
            stop,
            beats=int(end - first),
            used=int(used.sum()),
            left_out=dict(Counter(reasons[inside][~used].tolist())),
            marked_seconds={cause: round(total, 6) for cause, total in seconds.items() if total},
            figures=variability(beats[first:end], used, broken[inside]),
        )

    ends = [*(time for time, _ in markers[1:]), math.inf]
    cut = [
        (label, max(time, span[0]), min(end, span[1]))
        for (time, label), end in zip(markers, ends, strict=False)
    ]
    sections = [section(label, start, stop) for label, start, stop in cut if start < stop]
    return HrvReport(channel, beats, reasons, section("whole", *span), sections)
