"""The filters inside the chip that shaped a recording, from its stored registers."""

import math
from collections.abc import Iterator, Sequence

from biosoc_host.export.selection import NamedFilter
from biosoc_host.storage.reader import StoredRecording

_SINC3_CORNER = 0.262
"""Where a sinc³ decimator is 3 dB down, as a share of its output rate."""


def chip_filters(recording: StoredRecording, columns: Sequence[int], rows: range) -> list[set[NamedFilter]]:
    """For each of `columns`, the filters that were in force at any time in `rows`."""
    decimator = NamedFilter("sinc3", "lowpass", _SINC3_CORNER * recording.sample_rate)
    found = {column: {decimator} for column in columns}
    profile = recording.profile
    for chip, registers in _register_states(recording, rows):
        for column in found:
            if (channel := recording.channels[column]).chip != chip:
                continue
            bandwidth, source, time, gain = (
                profile.read(registers, name, channel.channel)
                for name in ("bandwidth", "dac_source", "integrator_time", "gain")
            )
            found[column].add(NamedFilter("analog", "lowpass", bandwidth))
            if source == "integrator":
                time_constant = time * profile.constants["integrator_gain"] / gain
                found[column].add(NamedFilter("track", "highpass", 1 / (2 * math.pi * time_constant)))
    return [found[column] for column in columns]


def _register_states(recording: StoredRecording, rows: range) -> Iterator[tuple[int, bytes]]:
    """Each chip's address with each content of its registers that lasted for one of `rows` or more."""
    for chip, initial in recording.registers.items():
        registers, since, states = bytearray(initial), 0, set()
        for write in recording.writes:
            if write.chip == chip and write.row < rows.stop:
                if write.row > max(since, rows.start):
                    states.add(bytes(registers))
                registers[write.address], since = write.value, write.row
        yield from ((chip, state) for state in {*states, bytes(registers)})
