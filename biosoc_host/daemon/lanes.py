"""The lanes of a picture and their bins, for live and stored traces alike."""

import fnmatch
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from biosoc_host.client import limits
from biosoc_host.daemon.fields import Fields
from biosoc_host.dsp.filters import Passband
from biosoc_host.errors import InputError
from biosoc_host.model import Channel
from biosoc_host.reading.montages import MAX_DERIVED, derive

Bins = NDArray[np.float32]
"""(bins, lanes, 3): each bin's lowest and highest µV, and the sum of the marks that any of its rows has."""
MARKS = {"gap": 1, "gain_change": 1, "clipped": 2, "offset_step": 4}


def reduce_to_bins(microvolts: NDArray[np.floating], starts: NDArray[np.integer]) -> Bins:
    """The bins that begin at the rows `starts`. Neither a spike nor a gap of one row can vanish in them."""
    low, high = np.fmin.reduceat(microvolts, starts), np.fmax.reduceat(microvolts, starts)
    missing = np.logical_or.reduceat(np.isnan(microvolts), starts)
    return np.stack([low, high, missing * MARKS["gap"]], axis=-1, dtype=np.float32, casting="unsafe")


class Lanes:
    """What a page's `request` shows of these `channels` at `rate` Hz. An average leaves out the `bad` columns.

    The page remembers its choices from other recordings. One that does not fit is left out, with a note.
    """

    def __init__(
        self,
        request: Fields,
        channels: Sequence[Channel],
        rate: float,
        bad: Collection[int],
        plain: bool = False,
    ) -> None:
        """With `plain`, the montage and the filters are left out."""
        self.notes: list[str] = []
        self.width = request.integer("bins", 100, limits.BINS)
        self.montage_name = request.text("montage", "recorded") or "recorded"
        corners = [request.number(name, 0, 50_000) or None for name in ("highpass", "lowpass")]
        self.band, self.mains = Passband(), request.integer("mains", 0, 60)
        try:
            whole = derive(self.montage_name, channels, bad)
        except InputError as error:
            self.notes.append(f"Shown as recorded: {error}.")
            self.montage_name, whole = "recorded", derive(None, channels)
        if plain:
            if whole.name or any(corners) or self.mains:
                self.notes.append("Shown as recorded: zoom in for the montage and the filters.")
            self.montage_name, whole, self.mains = "recorded", derive(None, channels), 0
        else:
            self._take_band(corners[0], corners[1], rate)
        matching = _matching(whole.labels, request.text("match", ""))
        if not matching:
            self.notes.append("No label matches, so all channels are shown.")
            matching = list(range(len(whole.labels)))
        self._total, self._page_size = len(matching), request.integer("count", 1, MAX_DERIVED)
        pages = -(-self._total // self._page_size)
        self._page = min(request.integer("page", 0, MAX_DERIVED), pages - 1)
        self.indices = matching[self._page * self._page_size :][: self._page_size]
        """Among the channels of the whole montage."""
        self.montage = whole.pick(self.indices)

    def describe(self) -> dict[str, Any]:
        """For the page, which labels its lanes by this."""
        lanes = [
            {"label": entry.channel.label, "kind": entry.channel.kind, "inputs": entry.inputs[:3]}
            for entry in self.montage.derivations
        ]
        if self.montage.reference.startswith("average"):
            lanes = [lane | {"inputs": lane["inputs"][:1]} for lane in lanes]
        return {
            "lanes": lanes,
            "total": self._total,
            "page": self._page,
            "count": self._page_size,
            "reference": self.montage.reference,
            "centred": not self.band.highpass,
            "notes": self.notes,
        }

    def add_marks(self, bins: Bins, marks: NDArray[np.uint8]) -> None:
        """Give each lane of `bins` the `marks`, (bins, inputs of the montage), of what it is made from."""
        combined = bins[..., 2].astype(np.uint8)
        for mark in set(MARKS.values()):
            if (marked := marks & mark).any():
                combined[np.isnan(self.montage.combine(np.where(marked, np.nan, 0.0)))] |= mark
        bins[..., 2] = combined

    def _take_band(self, highpass: float | None, lowpass: float | None, rate: float) -> None:
        try:
            self.band = Passband.parse(highpass, lowpass if (lowpass or 0) < rate / 2 else None, rate)
        except InputError as error:
            self.notes.append(f"Not filtered: {error}.")
        if self.mains not in (50, 60) or self.mains + 2 >= rate / 2:
            self.mains = 0


def _matching(labels: Sequence[str], text: str) -> list[int]:
    """The labels that begin with any of the words in `text`, in which * stands for any characters."""
    words = [word.replace("[", "[[]") + "*" for word in text.lower().replace(",", " ").split()[:64]] or ["*"]
    return [
        index
        for index, label in enumerate(labels)
        if any(fnmatch.fnmatchcase(label.lower(), word) for word in words)
    ]
