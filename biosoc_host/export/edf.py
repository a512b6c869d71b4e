"""EDF+ and BDF+, as continuous files in which a gap is filled and annotated.

The writer is our own because edfio and MNE hold the whole signal in memory, and pyedflib drops and cuts annotations.
"""

import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from biosoc_host.dsp.rows import Signal
from biosoc_host.errors import InputError
from biosoc_host.export import edf_header
from biosoc_host.export.edf_header import BDF, Flavour
from biosoc_host.export.edf_records import MAX_RECORD_BYTES, MICROSECONDS, AnnotationTrack, record_rows
from biosoc_host.export.edf_scale import Scale, choose_scale
from biosoc_host.export.selection import PADDING, ExportSelection, ReportProgress, stage
from firmware_protocol.text import shown

_FULL_SCALE = 2**19

_log = logging.getLogger(__name__)


def write(
    flavour: Flavour,
    selection: ExportSelection,
    path: Path,
    metadata: Mapping[str, Any],
    progress: ReportProgress,
) -> None:
    """Write `selection` to `path` as an EDF or a BDF, with the subject and session of `metadata`."""
    identification = edf_header.identification(selection, metadata)
    labels = edf_header.short_labels(selection.labels)
    row_bytes = len(labels) * flavour.sample_bytes
    length = record_rows(selection.rate, selection.rows, row_bytes)
    track = _annotation_track(selection, labels, length)
    if length * row_bytes + track.size > MAX_RECORD_BYTES:
        raise InputError(f"{flavour.name} cannot hold so many annotations in so short a time: export to NWB")

    # The ADC's whole range fits a BDF. Anything else is measured first, to spend the bits on the signal.
    measure = flavour != BDF or not selection.source.is_plain_counts(selection.source_rows)
    counts = selection.volts_per_count * 1e6
    lows, highs = -_FULL_SCALE * counts, (_FULL_SCALE - 1) * counts
    if measure:
        lows, highs = _extremes(selection, stage(progress, 0, 2))
        progress = stage(progress, 1, 2)
    scales = [choose_scale(*ends, flavour.bits) for ends in zip(lows, highs, counts, strict=True)]

    annotations = iter(track)
    with path.open("wb") as file:
        file.write(flavour.version + identification)
        file.write(edf_header.layout(flavour, selection, labels, scales, length, track.size))
        for _, volts in selection.blocks(progress, length):
            for record in _records(volts, scales, length, flavour.sample_bytes):
                file.write(record.data)
                file.write(next(annotations))
    _report_resolution(flavour, selection, np.array([scale.step for scale in scales]), counts)


def _extremes(selection: ExportSelection, progress: ReportProgress) -> tuple[Signal, Signal]:
    """Each channel's lowest and highest µV, or 0 if it has no samples."""
    lows = highs = np.full(len(selection.channels), np.nan)
    for _, volts in selection.blocks(progress):
        lows, highs = np.fmin(lows, np.fmin.reduce(volts)), np.fmax(highs, np.fmax.reduce(volts))
    return np.nan_to_num(lows) * 1e6, np.nan_to_num(highs) * 1e6


def _records(volts: Signal, scales: Sequence[Scale], length: int, sample_bytes: int) -> NDArray[np.uint8]:
    """(records, bytes). Gaps and padding become 0 V, or the end of the range that is nearest to it."""
    volts = np.pad(volts, ((0, -len(volts) % length), (0, 0)))
    volts[np.isnan(volts)] = 0
    volts *= [1e6 / scale.step for scale in scales]
    volts += [scale.zero for scale in scales]
    np.clip(
        volts, [scale.digital_min for scale in scales], [scale.digital_max for scale in scales], out=volts
    )
    digital = np.rint(volts).reshape(-1, length, len(scales)).mT.astype("<i4", order="C")
    low_bytes = digital.view(np.uint8).reshape(-1, 4)[:, :sample_bytes]
    return np.ascontiguousarray(low_bytes).reshape(len(digital), -1)


def _annotation_track(selection: ExportSelection, labels: Sequence[str], length: int) -> AnnotationTrack:
    records = math.ceil(selection.rows / length)

    def microseconds(row: int | Fraction) -> int:
        return round(row / selection.rate * MICROSECONDS)

    def lasting(first: int, end: int, text: str) -> tuple[int, int, str]:
        return microseconds(first), microseconds(end) - microseconds(first), text

    def annotations() -> Iterator[tuple[int, int | None, str]]:
        # "text@@label" is how MNE ties an annotation to a channel, so no other text may look like that.
        for marker in selection.events:
            yield round(marker.onset * MICROSECONDS), None, marker.label.replace("@@", "@_")
        for bad in selection.bad_intervals:
            texts = [f"{bad.label}@@{label}" for label in selection.labels_of(bad, labels)]
            yield from (lasting(bad.first, bad.end, text) for text in texts or [bad.label])
        if padding := records * length - selection.rows:
            _log.info("the last record is filled up with %d rows, which are marked %s", padding, PADDING)
            yield lasting(selection.rows, records * length, PADDING)

    return AnnotationTrack(annotations(), selection.start_time.microsecond, records, microseconds(length))


def _report_resolution(flavour: Flavour, selection: ExportSelection, steps: Signal, counts: Signal) -> None:
    coarser = steps / counts
    worst, losing = int(coarser.argmax()), np.count_nonzero(coarser > 1.001)
    if losing:
        bits = math.log2(coarser[worst])
        _log.warning(
            f"{flavour.name} has {flavour.bits} bits, so {losing} of {len(steps)} channels lose resolution; "
            f"{shown(selection.labels[worst])} loses the most, {bits:{'.1f' if bits >= 0.1 else '.1g'}} bits "
            f"(steps of {steps[worst]:.3g} µV, not {counts[worst]:.3g}); "
            f"export to {'NWB' if flavour == BDF else 'BDF'} to keep more"
        )
    elif flavour != BDF:
        _log.info("no resolution was lost, as every channel's range fits %d bits", flavour.bits)
