"""Blocks for the writer, with contents that can be told from their row and column."""

from dataclasses import replace
from datetime import datetime, timedelta, timezone
from fractions import Fraction

import numpy as np

from biosoc_host.model import Block, Channel, RegisterWrite, ScaleChange, Setup
from biosoc_host.storage.writer import RecordingWriter
from firmware_protocol.blocks import MISSING, MISSING_DAC, Gap
from firmware_protocol.profile import default_profile

START = datetime(2026, 3, 1, 15, 4, 5, 250000, timezone(timedelta(hours=1)))
SCALE = 1.6 / 80 / 2**19


def make_setup(chips=(0,), rate=1000, per_chip=10, **fields):
    profile = default_profile()
    channels = tuple(Channel(f"{c}.{n}", c, n, "ecg", SCALE) for c in chips for n in range(per_chip))
    registers = {chip: profile.reset_registers() for chip in chips}
    usual = {
        "channels": channels,
        "profile": profile,
        "registers": registers,
        "device": "emu",
        "emulated": True,
    }
    return Setup(rate=Fraction(rate), **usual | fields)


def counts(first, end, columns):
    """Noise-like, so that it does not compress away."""
    cells = np.arange(first, end, dtype=np.uint64)[:, None] * np.uint64(160) + np.arange(
        columns, dtype=np.uint64
    )
    mixed = cells * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ mixed >> np.uint64(29)) * np.uint64(0xBF58476D1CE4E5B9)
    return (mixed >> np.uint64(46)).astype(np.int32) - 2**17


def dac_codes(samples):
    return np.where(samples == MISSING, MISSING_DAC, samples & 3).astype(np.uint16)


def make_block(setup, first, end, gaps=(), samples=None, **fields):
    samples = counts(first, end, len(setup.channels)) if samples is None else samples
    chips = np.array([channel.chip for channel in setup.channels])
    for gap in gaps:
        samples[max(gap.row - first, 0) : max(gap.row + gap.length - first, 0), chips == gap.chip] = MISSING
    return Block(first, samples, dac_codes(samples), tuple(gaps), setup, **fields)


def outage(setup, first, end, cause="outage"):
    return [Gap(first, end - first, chip, cause) for chip in setup.chips]


def with_gain_change(setup, row, column, factor, uncertain_rows):
    """The setup that follows when one register write multiplies a column's scale."""
    channels = list(setup.channels)
    channel = channels[column]
    channels[column] = channel._replace(volts_per_count=channel.volts_per_count * factor)
    registers = bytearray(setup.registers[channel.chip])
    registers[20] ^= 1
    return replace(
        setup,
        channels=tuple(channels),
        registers={**setup.registers, channel.chip: bytes(registers)},
        writes=(RegisterWrite(row, channel.chip, 20, registers[20]),),
        rescales=(
            *setup.rescales,
            ScaleChange(row, column, channels[column].volts_per_count, uncertain_rows),
        ),
    )


def record(path, blocks, **options):
    with RecordingWriter(path, blocks[0].setup, START, **options) as writer:
        for block in blocks:
            writer.write(block)
    return writer


def commit_every_block(monkeypatch):
    monkeypatch.setattr("biosoc_host.storage.writer.COMMIT_SECONDS", 0)


def expected_counts(blocks):
    samples = np.full((blocks[-1].end, len(blocks[0].channels)), MISSING, np.int32)
    for block in blocks:
        samples[block.row : block.end] = block.samples
    return samples
