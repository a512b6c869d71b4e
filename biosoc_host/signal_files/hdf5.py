"""Our own recordings."""

from pathlib import Path

from biosoc_host.errors import InputError
from biosoc_host.signal_files.annotations import Annotation
from biosoc_host.signal_files.traces import Contents, Trace, checked_rate, frames_to_play

MAGIC = b"\x89HDF\r\n\x1a\n"


def read(path: Path, notes: list[str]) -> Contents:
    """The volts, markers and triggers of a recording. What the user should know is added to `notes`."""
    from biosoc_host.storage.reader import StoredRecording

    with StoredRecording.open(path) as recording:
        rate = checked_rate(recording.sample_rate)
        rows = frames_to_play(recording.rows, len(recording.channels), recording.sample_rate, notes)
        if not rows:
            raise InputError("it holds no samples")
        volts = recording.read_volts(0, rows)
        return Contents(
            [Trace(channel.label, "V", rate, volts[:, at]) for at, channel in enumerate(recording.channels)],
            [Annotation(each.row / rate, each.label) for each in recording.events if each.source != "biosoc"],
        )
