"""A recording as it reads through a montage and filters. The file is never changed."""

import logging
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from fractions import Fraction
from functools import cache, cached_property
from typing import Any

import numpy as np

from biosoc_host.dsp import mains as hum
from biosoc_host.dsp import resample as resampling
from biosoc_host.dsp.filters import Passband, ZeroPhaseFilter
from biosoc_host.dsp.rows import Mask, Read, Signal, masked, patched
from biosoc_host.errors import InputError
from biosoc_host.export.metadata import texts
from biosoc_host.export.selection import BadInterval, NamedFilter, mixed_rows
from biosoc_host.model import BadSpan
from biosoc_host.reading import bad_rows
from biosoc_host.reading.bad_channels import bad_columns
from biosoc_host.reading.chip_filters import chip_filters
from biosoc_host.reading.dc import dac_share
from biosoc_host.reading.montages import Montage, MontageName, derive
from biosoc_host.storage.reader import Channels, StoredRecording
from firmware_protocol.quantities import parse_number
from firmware_protocol.text import shown, suggest

MIN_RATE, MAX_RATE = 1, 100_000

_log = logging.getLogger(__name__)


class RecordingView:
    """Channels of a recording, derived and filtered, from `Recording.view`.

    Its row `r` is `r / rate` seconds into the recording.
    """

    def __init__(
        self,
        recording: StoredRecording,
        channels: Channels | Callable[[list[str]], Channels] = None,
        *,
        dc: bool = False,
        montage: MontageName = None,
        mains: int | str | None = None,
        highpass: float | None = None,
        lowpass: float | None = None,
        resample: float | str | None = None,
        metadata: Mapping[str, Any] | None = None,
        unique: bool = False,
    ) -> None:
        """`Recording.volts` describes the arguments. They apply in the order DC, montage, mains, rate, band.

        `metadata` stands in for the recording's, as the source of `default_montage` and `bad_channels`. With
        `unique`, a channel that is chosen twice comes once. `channels` may be a function of the montage's labels.
        """
        self.recording, self.dc = recording, dc
        metadata = recording.metadata if metadata is None else metadata
        self._bad_columns = bad_columns(recording, metadata)
        whole = self._derive(montage, metadata)
        self.montage = _picked(
            whole, recording, channels(whole.labels) if callable(channels) else channels, unique
        )
        self.channels = self.montage.channels
        self.labels = self.montage.labels
        """The label of each column."""
        self.inputs, self.reference = self.montage.inputs, self.montage.reference
        self.rate: Fraction = recording.rate if resample is None else _exact_rate(resample, recording.rate)
        """In Hz, as an exact `Fraction`."""
        self.rows: int = recording.rows
        """The length, at that rate."""
        self.band = _passband(highpass, lowpass, recording.sample_rate, float(self.rate))
        self.mains = _mains_frequency(mains, self._read_derived, self.rows, recording.sample_rate)
        """The nominal frequency that is being cancelled, if any."""
        self.margin = 0.0
        """Seconds that the filters read around a piece."""
        self._resampler: resampling.Resampler | None = None
        self._read = self._filtered(self._read_derived)
        self._clip_margin = 0
        if self.mains or self._resampler or any(self.band):
            # The rows on the way to the rail are nearly as large, and a filter would spread them far.
            self._clip_margin = mixed_rows(recording)
            self._isolate_distortion()

    def row_range(self, start: float | None = None, stop: float | None = None) -> range:
        """The rows from `start` up to `stop`, in seconds. None means the beginning, or the end."""
        self.recording.row_range(start, stop)  # Refuses a span outside the recording.
        ends = (start or 0, math.inf if stop is None else stop)
        return range(*(round(min(seconds * float(self.rate), self.rows)) for seconds in ends))

    def volts(self, start: float | None = None, stop: float | None = None) -> Signal:
        """Volts from `start` up to `stop` seconds, (rows, channels). NaN where missing."""
        rows = self.row_range(start, stop)
        return self.read_volts(rows.start, rows.stop)

    def read_volts(self, first_row: int, end_row: int) -> Signal:
        """As `volts`, by rows. Those past the end are left out."""
        return self._read(min(first_row, self.rows), min(end_row, self.rows))

    def bad_spans(self, channels: Channels = None) -> list[BadSpan]:
        """Where `channels` (labels or numbers; None for all) cannot be trusted, since an input cannot.

        Rows and columns are the view's. The cause is gap, gain_change, clipped, offset_step or dc_unknown.
        """
        wanted = set(_indices(self.montage, channels))
        return sorted(
            BadSpan(first, end - first, column, label.split()[0].removeprefix("BAD_"))
            for first, end, label, columns in self._all_bad_intervals
            for column in wanted.intersection(columns)
        )

    def read_bad(self, first_row: int, end_row: int) -> Mask:
        """In the shape of `read_volts`, whether each sample lies in one of the `bad_spans`."""
        return self._bad_mask.read(min(first_row, self.rows), min(end_row, self.rows))

    def bad_intervals(self, rows: range) -> list[BadInterval]:
        """The bad spans as exports annotate them, in order and cut to `rows`."""
        inputs, dc_rows = self.inputs, self._stored(rows) if self.dc else None
        found = [
            *bad_rows.missing(self.recording, inputs, dc_rows),
            *bad_rows.distorted(self.recording, inputs, self._clip_margin),
        ]
        return bad_rows.merged(
            interval._replace(first=max(interval.first, rows.start), end=min(interval.end, rows.stop))
            for interval in self._resampled(self._derived(found))
        )

    @property
    def bad_channels(self) -> dict[int, str]:
        """The channels that are made from a bad one, each with the reason."""
        return {
            index: self._bad_columns[bad[0]]
            for index, derivation in enumerate(self.montage.derivations)
            if (bad := [column for column in derivation.inputs if column in self._bad_columns])
        }

    @property
    def processing(self) -> list[str]:
        """What was done to the stored samples, in words."""
        name, (highpass, lowpass) = self.montage.name, self.band
        steps = {
            "DC restored": self.dc,
            f"montage {self.reference if name == 'average' else name}": name,
            f"{self.mains} Hz mains cancelled": self.mains,
            f"resampled from {self.recording.sample_rate:.7g} Hz": self._resampler,
            f"zero-phase high-pass {highpass or 0:g} Hz": highpass,
            f"zero-phase low-pass {lowpass or 0:g} Hz": lowpass,
        }
        return [step for step, done in steps.items() if done]

    def filters(self, rows: range) -> list[set[NamedFilter]]:
        """For each channel, every filter that shaped these rows: the chip's, and ours."""
        ours = {
            NamedFilter("Butterworth", kind, hertz) for kind, hertz in self.band._asdict().items() if hertz
        }
        if self.mains:
            ours.add(NamedFilter("adaptive", "notch", self.mains))
        if self._resampler:
            lower_rate = float(min(self.rate, self.recording.rate))
            ours.add(NamedFilter("resample", "lowpass", resampling.CUTOFF * lower_rate))
        inputs = self.inputs
        chips = dict(zip(inputs, chip_filters(self.recording, inputs, self._stored(rows)), strict=True))
        # Adding the DAC's share back undoes its tracking.
        return [
            ours
            | {f for column in entry.inputs for f in chips[column] if not (self.dc and f.name == "track")}
            for entry in self.montage.derivations
        ]

    def volts_per_count(self, rows: range) -> Signal:
        """Each channel's finest scale in these rows, (channels,). Counts at a lower gain are multiples of it."""
        channels, scales = self.recording.channels, self._scales(rows)
        return np.array(
            [
                min(min(scales[column]) for column in entry.inputs)
                * (
                    entry.channel.volts_per_count
                    / min(channels[column].volts_per_count for column in entry.inputs)
                )
                for entry in self.montage.derivations
            ]
        )

    def is_plain_counts(self, rows: range) -> bool:
        """Whether these rows are the ADC's counts times one scale for each channel, and so within its range."""
        scales, end = self._scales(rows), self._stored(rows).stop
        stepped = any(step.column in scales and step.row < end for step in self.recording.offset_steps)
        return not (self.processing or stepped or any(len(values) > 1 for values in scales.values()))

    def _derive(self, montage: MontageName, metadata: Mapping[str, Any]) -> Montage:
        if montage not in ("default", ["default"], ("default",)):
            return derive(montage, self.recording.channels, self._bad_columns)
        try:
            return derive(
                texts(metadata, "default_montage") or None, self.recording.channels, self._bad_columns
            )
        except InputError as error:
            _log.warning("the channels are as recorded, since the default montage does not fit: %s", error)
            return derive(None, self.recording.channels)

    def _read_derived(self, first: int, end: int) -> Signal:
        volts = self.recording.read_volts(first, end, self.inputs)
        if self.dc:
            volts += dac_share(self.recording, first, end, self.inputs)
        return self.montage.combine(volts)

    def _stored(self, rows: range) -> range:
        """The recording's rows that share time with these of ours."""
        step = self.recording.rate / self.rate
        return range(math.floor(rows.start * step), min(math.ceil(rows.stop * step), self.recording.rows))

    def _scales(self, rows: range) -> dict[int, list[float]]:
        """For each input, the volts per count that are in force in these rows."""
        stored = self._stored(rows)
        scales = {column: [self.recording.channels[column].volts_per_count] for column in self.inputs}
        for change in self.recording.scale_changes:
            if change.column in scales and change.row < stored.stop:
                earlier = scales[change.column] if change.row > stored.start else []
                scales[change.column] = [*earlier, change.volts_per_count]
        return scales

    def _filtered(self, read: Read) -> Read:
        """The derived channels that `read` gives, through our filters. Notes the rows and the margin."""
        recording, self.rows, self.margin = self.recording, self.recording.rows, 0.0
        if self.mains:
            read = hum.Canceller(read, self.rows, recording.sample_rate, self.mains).read
            self.margin += hum.WINDOW
        if self.rate != recording.rate:
            self._resampler = resampling.Resampler(read, self.rows, recording.rate / self.rate)
            read, self.rows = self._resampler.read, self._resampler.rows
        if any(self.band):
            band = ZeroPhaseFilter(read, self.rows, float(self.rate), self.band)
            read = band.read
            self.margin += 4 * band.margin / float(self.rate)
        return read

    def _isolate_distortion(self) -> None:
        """Lets the filters take clipped rows and offset steps for gaps, so that no other row depends on them.

        Those rows themselves are filtered with their surroundings, which keeps their shape.
        """
        if stored := list(self._derived(bad_rows.distorted(self.recording, self.inputs, self._clip_margin))):
            before, after = (
                bad_rows.IntervalMask(intervals, len(self.channels)).read
                for intervals in (stored, self._resampled(stored))
            )
            self._read = patched(self._filtered(masked(self._read_derived, before)), after, self._read)

    def _derived(self, intervals: Iterable[BadInterval]) -> Iterator[BadInterval]:
        """Intervals of the recording's columns, in the montage's channels."""
        dependents = cache(self.montage.dependents)
        return (interval._replace(channels=dependents(interval.channels)) for interval in intervals)

    def _resampled(self, intervals: Iterable[BadInterval]) -> Iterator[BadInterval]:
        """Intervals of the recording's rows, in ours."""
        for first, end, label, channels in intervals:
            rows = self._resampler.cover(first, end) if self._resampler else (first, end)
            yield BadInterval(*rows, label, channels)

    @cached_property
    def _all_bad_intervals(self) -> list[BadInterval]:
        return self.bad_intervals(range(self.rows))

    @cached_property
    def _bad_mask(self) -> bad_rows.IntervalMask:
        return bad_rows.IntervalMask(self._all_bad_intervals, len(self.channels))


def _picked(montage: Montage, recording: StoredRecording, channels: Channels, unique: bool) -> Montage:
    if channels is None:
        return montage
    if not (indices := _indices(montage, channels) if montage.name else recording.columns(channels)):
        raise InputError("no channel is chosen: name one or more")
    return montage.pick(dict.fromkeys(indices) if unique else indices)


def _indices(montage: Montage, channels: Channels) -> list[int]:
    labels, indices = montage.labels, []
    if isinstance(channels, str) or not isinstance(channels, Iterable):
        channels = range(len(labels)) if channels is None else [channels]
    for channel in channels:
        if isinstance(channel, int | np.integer):
            matches = [int(channel)] * (0 <= int(channel) < len(labels))
            remedy = f"choose from 0 to {len(labels) - 1}"
        else:
            matches = [index for index, label in enumerate(labels) if label == channel]
            matches += [
                index for index, label in enumerate(labels) if label.casefold() == str(channel).casefold()
            ]
            remedy = suggest(str(channel), labels)
        if not matches:
            raise InputError(
                f"the montage {shown(montage.name or 'recorded')} has no channel {shown(channel)}: {remedy}"
            )
        indices.append(matches[0])
    return indices


def _passband(highpass: float | None, lowpass: float | None, stored_rate: float, rate: float) -> Passband:
    band = Passband.parse(highpass, lowpass, max(stored_rate, rate))
    # The resampler has already removed whatever lies above half its rate.
    return Passband.parse(band.highpass, band.lowpass if (band.lowpass or 0) < rate / 2 else None, rate)


def _exact_rate(value: float | str, present: Fraction) -> Fraction:
    hertz = parse_number(value, "Hz")
    if not MIN_RATE <= hertz <= MAX_RATE:
        raise InputError(f"cannot resample to {hertz:g} Hz: choose from {MIN_RATE} to {MAX_RATE} Hz")
    return present if hertz == float(present) else Fraction(hertz).limit_denominator(10**6)


def _mains_frequency(value: int | str | None, read: Read, rows: int, rate: float) -> int | None:
    if value is None:
        return None
    text = str(value).lower().removesuffix("hz").strip().removesuffix(".0")
    if text in map(str, hum.FREQUENCIES):
        return int(text)
    if text != "auto":
        raise InputError(f"mains cannot be {shown(value)}: choose 50, 60 or auto")
    found = hum.find(read, rows, rate)
    if found:
        _log.info("found mains hum at %d Hz", found)
    else:
        _log.warning("found no mains hum at 50 or 60 Hz, so none is cancelled")
    return found
