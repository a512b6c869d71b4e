"""The status in Prometheus's text format."""

from collections.abc import Iterator
from typing import Any

from biosoc_host.daemon.live.feed import FLAGS

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"


def render(status: dict[str, Any]) -> str:
    """A figure that is unknown just now is left out, rather than given as 0."""
    lines = []
    for name, meaning, values in _metrics(status):
        kind = "counter" if name.endswith("_total") else "gauge"
        lines += [f"# HELP biosoc_{name} {meaning}", f"# TYPE biosoc_{name} {kind}"]
        for labels, value in values.items() if isinstance(values, dict) else [("", values)]:
            if value is not None:
                lines.append(f"biosoc_{name}{labels} {value + 0}")
    return "\n".join(lines) + "\n"


def _metrics(status: dict[str, Any]) -> Iterator[tuple[str, str, Any]]:
    recording, channels = status["recording"] or {}, status["channels"]
    flagged = {
        f'{{flag="{flag}"}}': sum(flag in (each["flags"] or ()) for each in channels) for flag in FLAGS
    }
    yield "streaming", "1 while samples arrive.", status["state"] == "streaming"
    yield "emulated", "1 if the source is the emulator.", status["emulated"]
    yield "sample_rate_hertz", "Rows a second.", status["sample_rate"]
    yield "channels", "Powered channels.", len(channels)
    yield "flagged_channels", "Channels with this flag in the last second.", flagged
    yield "rows_total", "Rows of the present stream.", status["row"]
    yield "gaps_total", "Gaps in the present stream.", status["gaps"]
    yield "lost_rows_total", "Rows of the present stream that lack a chip.", status["lost_rows"]
    yield "fifo_peak_ratio", "How full the bridge's FIFO has been.", status["fifo_peak"]
    yield "recording", "1 while a file is being written.", recording.get("state") == "recording"
    yield (
        "recording_failed",
        "1 if the latest recording ended in an error.",
        recording.get("state") == "failed",
    )
    yield "recording_rows", "Rows in the latest recording.", recording.get("rows")
    yield "recording_bytes", "Size of the latest recording.", recording.get("bytes")
    yield "recording_lost_rows", "Rows of the latest recording that lack a chip.", recording.get("lost_rows")
    yield "disk_left_seconds", "How much more signal the disk has room for.", status["disk_seconds_left"]
    yield "clients", "Open WebSockets.", status["clients"]
