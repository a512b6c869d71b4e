"""Markers and triggers, placed at the row whose samples show the input of that moment."""

import logging
import math
import unicodedata

from biosoc_host.driver.bridge import Arrival
from biosoc_host.errors import InputError
from biosoc_host.model import MAX_EVENT_LABEL, Event
from firmware_protocol import messages
from firmware_protocol.messages import Trigger
from firmware_protocol.text import shown

log = logging.getLogger(__name__)

MARKER, TRIGGER = "marker", "trigger"
_INDEX_WRAP = 1 << 16
_INPUTS = 8


def checked_label(label: object) -> str:
    if not isinstance(label, str) or not label.strip() or len(label) > MAX_EVENT_LABEL:
        raise InputError(
            f"{shown(label)} is no label for a marker: give 1 to {MAX_EVENT_LABEL} characters of text"
        )
    if any(unicodedata.category(letter) in ("Cc", "Cs") for letter in label):
        raise InputError(
            f"{shown(label)} is no label for a marker: keep it to one line, without control characters"
        )
    return label


def nearest_row(position: float) -> int:
    return math.floor(position + 0.5)


def trigger_label(number: int) -> str:
    return f"trigger {number}"


class Triggers:
    """Turns TRIGGER frames into events, and reports those that never arrived."""

    def __init__(self, delay_rows: float) -> None:
        # An edge falls somewhere within its frame: in the middle, on average.
        self._shift = nearest_row(0.5 + delay_rows)
        self.restart(0)

    def restart(self, origin: int) -> None:
        self._origin, self._index, self._counted = origin, 0, 0

    def parse(self, arrival: Arrival) -> list[Event]:
        events = []
        for trigger in (Trigger(*entry) for entry in messages.unpack_all(messages.TRIGGER, arrival.body)):
            if (trigger.index - self._index) % _INDEX_WRAP < _INDEX_WRAP // 2:  # else the link repeated it
                row = self._origin + trigger.frame + self._shift
                events += self._lost_before(trigger.index, row)
                events += (
                    Event(row, trigger_label(bit), TRIGGER)
                    for bit in range(_INPUTS)
                    if trigger.rose >> bit & 1
                )
                self._index = trigger.index + 1
        return events

    def check(self, arrival: Arrival) -> list[Event]:
        """Triggers overtake data. So any that two DATA frames in a row count, and we lack, are lost."""
        count = arrival.status.triggers
        if (count - self._index) % _INDEX_WRAP in range(1, _INDEX_WRAP // 2) and count == self._counted:
            return self._lost_before(count, self._origin + arrival.status.frame)
        self._counted = count
        return []

    def _lost_before(self, index: int, row: int) -> list[Event]:
        lost, self._index = (index - self._index) % _INDEX_WRAP, index
        if not lost:
            return []
        log.warning("triggers were lost on the way from the bridge: %d before row %d", lost, row)
        return [Event(row, f"lost triggers: {lost}", "biosoc")]
