"""Every reason for which a recording reads as NaN, under the name that its annotation gets."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from biosoc_host.reading.dc import MEMORY, dac_share
from biosoc_host.reading.recording import Recording
from biosoc_host.storage import gaps
from firmware_protocol.blocks import MISSING_DAC
from firmware_protocol.circuit import Dac

Loss = tuple[range, str, list[int]]
"""Rows of the recording, a label, and the columns concerned."""

_PIECE_SAMPLES = 2**20


def losses(recording: Recording, columns: Sequence[int], dc_rows: range | None) -> Iterator[Loss]:
    """The losses in `columns`. `dc_rows` are the rows that are read with their DC, if any."""
    by_chip: dict[int, list[int]] = {}
    for column in columns:
        by_chip.setdefault(recording.channels[column].chip, []).append(column)
    for gap in recording.gaps:
        if gap.chip in by_chip and gap.length > 0:
            yield range(gap.row, gap.row + gap.length), f"BAD_gap {gap.cause}", by_chip[gap.chip]
    for change in recording.scale_changes:
        rows = range(change.row, min(change.row + change.uncertain_rows, recording.rows))
        if rows and change.column in columns:
            yield rows, "BAD_gain_change", [change.column]
    if dc_rows:
        yield from _unknown_dc(recording, columns, dc_rows)


def _unknown_dc(recording: Recording, columns: Sequence[int], rows: range) -> Iterator[Loss]:
    """A gap can hide a change of the DAC, and leave the DC unknown until its filter has settled."""
    memory = math.ceil(MEMORY * Dac.of(recording.profile).time_constant * recording.sample_rate)
    after_gaps = gaps.union(
        range(max(span.stop, rows.start), min(span.stop + memory, rows.stop))
        for span in gaps.spans(recording.gaps)
    )
    found: dict[int, list[range]] = {column: [] for column in columns}
    length = _PIECE_SAMPLES // len(columns)
    for span in after_gaps:
        for first in span[::length]:
            piece = first, min(first + length, span.stop), columns
            unknown = np.isnan(dac_share(recording, *piece)) & (recording.read_dac(*piece) != MISSING_DAC)
            for column, flags in zip(columns, unknown.T, strict=True):
                runs = first + np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)
                found[column] += [range(*run) for run in runs.tolist()]
    for column, spans in found.items():
        yield from ((span, "BAD_dc_unknown", [column]) for span in gaps.union(spans))
