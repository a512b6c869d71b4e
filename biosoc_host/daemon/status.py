"""What the daemon says about itself. Nothing here waits for the device."""

from typing import Any

from biosoc_host.client import limits
from biosoc_host.daemon.live.feed import Feed
from biosoc_host.daemon.station import Station
from biosoc_host.driver.presets import PRESETS
from biosoc_host.model import MAX_EVENT_LABEL
from biosoc_host.version import __version__

_TYPICAL_BYTES = 2
"""Per sample on disk. It serves for an estimate until a recording can tell."""


def status(station: Station, clients: int) -> dict[str, Any]:
    feed, job, settings = station.feed, station.job, station.settings
    state, message = station.state
    return {
        "version": __version__,
        "state": state,
        "message": message,
        "device": station.address,
        "emulated": settings and settings.setup.emulated,
        "preset": station.preset,
        **_stream(feed),
        "recording": job and job.describe(),
        "folder": str(station.folder.path),
        "disk_seconds_left": _seconds_left(station, feed),
        "pre_trigger": station.policy.pre_trigger,
        "on_trigger": station.policy.on_trigger,
        "clients": clients,
    }


def page_status(station: Station, clients: int) -> dict[str, Any]:
    """With what the page needs to offer its choices."""
    settings = station.settings
    return status(station, clients) | {
        "type": "status",
        "presets": list(PRESETS),
        "gains": settings.setup.profile.fields["gain"].values if settings else [],
        "limits": {"name": limits.NAME, "label": MAX_EVENT_LABEL, "bins": limits.BINS},
    }


def _stream(feed: Feed | None) -> dict[str, Any]:
    if feed is None:
        return dict.fromkeys(("stream", "sample_rate", "row", "gaps", "lost_rows", "fifo_peak")) | {
            "channels": []
        }
    counts = feed.stream.status
    return {
        "stream": feed.id,
        "sample_rate": feed.rate,
        "row": counts.row,
        "gaps": counts.gaps,
        "lost_rows": counts.lost_rows,
        "fifo_peak": counts.fifo_peak,
        "channels": feed.channels(),
    }


def _seconds_left(station: Station, feed: Feed | None) -> float | None:
    if (job := station.job) and job.running:
        return job.progress.seconds_left
    if feed is None or (free := station.free_bytes) is None:
        return None
    return free / _TYPICAL_BYTES / len(feed.stream.setup.channels) / feed.rate
