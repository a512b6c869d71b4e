"""What a recording is meant to be. A note beside its file keeps that through a crash."""

import json
import logging
import math
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from biosoc_host.device.device import Device
from biosoc_host.driver.configuration import Configuration
from biosoc_host.errors import BiosocError
from biosoc_host.files import new_file, read_text, remove

log = logging.getLogger(__name__)

_NOTE = ".{}.plan"


@dataclass(frozen=True)
class RecordingPlan:
    """`start` is a Unix time. The note exists from the request until the recording ends as it should."""

    path: Path
    device: str
    start: float
    duration: float | None = None
    """In seconds. None goes on until it is stopped."""
    pre_trigger: float = 0.0
    metadata: Mapping[str, Any] = field(default_factory=dict)
    configuration: str = ""
    """The text of a configuration with the settings in force."""
    registers: Mapping[str, str] = field(default_factory=dict)
    """In hexadecimal, by the chip's address."""
    begun: bool = False
    """Whether the recording has started. A scheduled one has not."""

    @property
    def end(self) -> float | None:
        """The planned end, if there is one."""
        return None if self.duration is None else self.start + self.duration

    def seconds_left(self, now: float) -> float:
        """Until the planned end. Infinite if there is none."""
        return math.inf if self.end is None else self.end - now

    def restore(self, device: Device) -> None:
        """Give `device` the settings that the recording had."""
        device.configure(config=Configuration.parse(self.configuration, f"the settings of {self.path.name}"))
        device.restore({int(chip): bytes.fromhex(image) for chip, image in self.registers.items()})

    def save(self) -> None:
        """Write the note. A failure is logged, since the recording matters more."""
        values = {name: value for name, value in asdict(self).items() if name != "path"}
        try:
            with new_file(self._note, overwrite=True) as draft:
                draft.write_text(json.dumps(values), encoding="utf-8")
        except (BiosocError, OSError) as error:
            log.warning("%s could not be resumed after a crash: %s", self.path.name, error)

    def discard(self) -> None:
        """Remove the note."""
        remove(self._note)

    @property
    def _note(self) -> Path:
        return self.path.with_name(_NOTE.format(self.path.name))


def saved_plans(folder: Path) -> Iterator[RecordingPlan]:
    """The plans that have a note in `folder`. A damaged note gets a warning."""
    for note in folder.glob(_NOTE.format("*.h5")):
        try:
            plan = RecordingPlan(note.with_name(note.stem[1:]), **json.loads(read_text(note, "note")))
            plan.seconds_left(plan.start + 0.0)  # both must be numbers
        except (BiosocError, OSError, ValueError, TypeError) as error:
            log.warning("ignoring the damaged note %s: %s", note.name, error)
        else:
            yield plan
