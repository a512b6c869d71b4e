"""What can be said about a recording without reading its samples."""

from collections.abc import Mapping, Sequence
from typing import Any

from biosoc_host.dsp.quality import FLAGS
from biosoc_host.files import is_being_written
from biosoc_host.model import ClockPoint
from biosoc_host.storage.gaps import spans
from biosoc_host.storage.reader import StoredRecording

MIN_CLOCK_SECONDS = 0.5
SCANNED_SAMPLES = 2**27
"""An older recording is searched for clipping only if it is no larger, which takes a few seconds."""
LASTING = 0.1
"""A channel has a flag if that held for this share of the time. Any clipping counts."""


def summarize(recording: StoredRecording) -> dict[str, Any]:
    """The root attributes under their own names, and the rest of what `biosoc info` tells, as JSON values."""
    rate = measured_rate(recording.clock)
    channels = list(zip(recording.channels, recording.quality, strict=True))
    quick = recording.clipping_is_stored or recording.rows * len(channels) <= SCANNED_SAMPLES
    return {
        **recording.attributes,
        "state": recording.state,
        "end_reason": recording.end_reason,
        "time_zone": recording.time_zone,
        "end_time": recording.local_time(recording.rows).isoformat(),
        "being_written": any(map(is_being_written, recording.paths)),
        "files": [str(path) for path in recording.paths],
        "bytes": sum(path.stat().st_size for path in recording.paths),
        "rows": recording.rows,
        "duration": recording.duration,
        "measured_rate": rate,
        "drift_ppm": rate and (rate / recording.sample_rate - 1) * 1e6,
        "channels": [channel._asdict() | {"quality": dict(seconds)} for channel, seconds in channels],
        "flags": {channel.label: flags for channel, seconds in channels if (flags := lasting_flags(seconds))},
        "missing_rows": sum(map(len, spans(recording.gaps))),
        "gaps": [gap._asdict() for gap in recording.gaps],
        "events": [event._asdict() for event in recording.events],
        "scale_changes": [change._asdict() for change in recording.scale_changes],
        "offset_steps": [step._asdict() for step in recording.offset_steps],
        "clipped": [span._asdict() for span in recording.clipped] if quick else None,
        "metadata": dict(recording.metadata),
    }


def lasting_flags(seconds: Mapping[str, float]) -> list[str]:
    """Of one channel, from its entry in `Recording.quality`."""
    least = {name: 0 if name == "clipped" else LASTING * seconds["judged"] for name in FLAGS}
    return [name for name in FLAGS if seconds[name] > least[name]]


def measured_rate(clock: Sequence[ClockPoint]) -> float | None:
    """Rows per second of the host's clock, or None if the points span too little time.

    Rows can arrive late but never early. So the line is fitted under all points, and as near to them as it
    can be: it is the edge of their lower convex hull that spans their mean row. Stalls have no weight in it.
    """
    hull: list[ClockPoint] = []
    for point in sorted(clock):
        if hull and point.row == hull[-1].row:
            continue
        while len(hull) > 1 and _slope(hull[-2], hull[-1]) >= _slope(hull[-1], point):
            hull.pop()
        hull.append(point)
    if len(hull) < 2 or hull[-1].time - hull[0].time < MIN_CLOCK_SECONDS:
        return None
    middle = sum(point.row for point in clock) / len(clock)
    end = next(index for index in range(1, len(hull)) if hull[index].row >= middle)
    period = _slope(hull[end - 1], hull[end])
    return 1 / period if period > 0 else None


def _slope(earlier: ClockPoint, later: ClockPoint) -> float:
    return (later.time - earlier.time) / (later.row - earlier.row)
