"""How the daemon records, unless a request says otherwise."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from biosoc_host.device.device import Device
from biosoc_host.engine.request import rows_in
from biosoc_host.errors import InputError
from biosoc_host.storage.split import Split

TRIGGER_MARGIN = 2.0
"""Seconds in which to notice a trigger or a planned time, and open the file."""


@dataclass(frozen=True)
class StartOptions:
    """What a request to record says. None leaves a choice to the `Policy`."""

    name: str | None = None
    duration: float | None = None
    pre_trigger: float | None = None
    metadata: Mapping[str, Any] = field(default_factory=dict)
    at: float | None = None
    """The Unix time at which to start. None is now."""


@dataclass(frozen=True)
class Policy:
    """The daemon's flags about recording. Times are in seconds."""

    duration: float | None = None
    pre_trigger: float = 0.0
    split: Split | None = None
    on_trigger: int | None = None
    resume: bool = False
    first_recording: StartOptions | None = None
    """One that starts with the daemon, unless an interrupted one is resumed."""

    @property
    def history(self) -> float:
        """Seconds of the stream to keep, since a file opens a moment after its first row."""
        return max(self.pre_trigger, TRIGGER_MARGIN)

    def check(self, device: Device) -> None:
        """Fail at the start, rather than at the first recording."""
        rows_in(self.duration, device.sample_rate)
        device.check_trigger(self.on_trigger)

    def checked_pre_trigger(self, wanted: float | None) -> float:
        """The seconds of history for a request that wants so many."""
        if wanted is not None and wanted > self.pre_trigger:
            raise InputError(
                f"the daemon keeps {self.pre_trigger:g} s of history, not {wanted:g} s: "
                "ask for less, or start it with a longer --pre-trigger"
            )
        return self.pre_trigger if wanted is None else wanted
