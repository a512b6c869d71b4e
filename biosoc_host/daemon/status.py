"""What the daemon says about itself. Nothing here waits for the device."""

from typing import Any

from biosoc_host.daemon.jobs import RecordingJob
from biosoc_host.daemon.live.feed import Feed
from biosoc_host.daemon.plans import RecordingPlan
from biosoc_host.daemon.station import Station
from biosoc_host.driver.presets import PRESETS
from biosoc_host.driver.settings import KINDS
from biosoc_host.electrodes import CAPS
from biosoc_host.version import __version__

_TYPICAL_BYTES = 2
"""Per sample on disk. It serves for an estimate until a recording can tell."""


def status(station: Station, clients: int) -> dict[str, Any]:
    """As the API gives it, with the number of open WebSockets."""
    feed, scheduler, settings = station.feed, station.scheduler, station.settings
    job, scheduled = scheduler.job, scheduler.scheduled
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
        "scheduled": scheduled and describe_plan(scheduled),
        "resumable": scheduler.resumable is not None,
        "metadata": scheduler.metadata,
        "folder": str(station.folder.path),
        "disk_seconds_left": _seconds_left(station, feed),
        "pre_trigger": station.policy.pre_trigger,
        "on_trigger": station.policy.on_trigger,
        "clients": clients,
    }


def describe_plan(plan: RecordingPlan) -> dict[str, Any]:
    """A recording that has not started, with the fields of one that has."""
    return RecordingJob(plan, None).describe() | {"state": "scheduled"}


def choices(station: Station) -> dict[str, Any]:
    """What the page offers in its forms."""
    profile = station.current_settings().setup.profile
    return {
        "presets": list(PRESETS),
        "kinds": KINDS,
        "caps": CAPS,
        "gains": profile.fields["gain"].values,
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
    if (job := station.scheduler.job) and job.running:
        return job.progress.seconds_left
    if feed is None or (free := station.free_bytes) is None:
        return None
    return free / _TYPICAL_BYTES / len(feed.stream.setup.channels) / feed.rate
