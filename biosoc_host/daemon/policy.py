"""How the daemon records, unless a request says otherwise."""

from dataclasses import dataclass

from biosoc_host.device.device import Device
from biosoc_host.engine.request import rows_in
from biosoc_host.errors import InputError
from biosoc_host.storage.split import Split

_TRIGGER_MARGIN = 2.0
"""Seconds in which to notice a trigger and open its file."""


@dataclass(frozen=True)
class Policy:
    duration: float | None = None
    pre_trigger: float = 0.0
    split: Split | None = None
    on_trigger: int | None = None

    @property
    def history(self) -> float:
        """Seconds to keep. There are always some, since a file opens a moment after its first row."""
        return max(self.pre_trigger, _TRIGGER_MARGIN)

    def check(self, device: Device) -> None:
        """Fail at the start, rather than at the first recording."""
        rows_in(self.duration, device.sample_rate)
        device.check_trigger(self.on_trigger)

    def lead(self, wanted: float | None) -> float:
        """The seconds of history for a request that wants so many."""
        if wanted is not None and wanted > self.pre_trigger:
            raise InputError(
                f"the daemon keeps {self.pre_trigger:g} s of history, not {wanted:g} s: "
                "ask for less, or start it with a longer --pre-trigger"
            )
        return self.pre_trigger if wanted is None else wanted
