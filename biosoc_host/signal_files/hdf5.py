"""Our own recordings."""

from pathlib import Path

from biosoc_host.signal_files.traces import Trace, checked_rate, frames_to_play

MAGIC = b"\x89HDF\r\n\x1a\n"


def read(path: Path, notes: list[str]) -> list[Trace]:
    from biosoc_host.storage.reader import StoredRecording

    with StoredRecording.open(path) as recording:
        rate = checked_rate(recording.sample_rate)
        rows = frames_to_play(recording.rows, len(recording.channels), recording.sample_rate, notes)
        volts = recording.read_volts(0, rows)
        return [
            Trace(channel.label, "V", rate, volts[:, at]) for at, channel in enumerate(recording.channels)
        ]
