"""Triggers as events, placed at the row whose samples show the input of that moment."""

import logging
import math
from collections.abc import Iterator, Sequence

from biosoc_host.driver.bridge import Arrival
from biosoc_host.driver.triggers import INPUTS, TRIGGER, TriggerSettings
from biosoc_host.model import Event
from firmware_protocol.messages import Trigger

log = logging.getLogger(__name__)

_INDEX_WRAP = 1 << 16


def nearest_row(position: float) -> int:
    return math.floor(position + 0.5)


class Triggers:
    """Turns TRIGGER frames into events, and reports those that never arrived.

    `delay_rows` is the decimator's delay. `played` are the labels that an emulated port gives its triggers in turn.
    """

    def __init__(self, delay_rows: float, settings: TriggerSettings, played: Sequence[str] = ()) -> None:
        # An edge falls somewhere within its frame: in the middle, on average.
        self._shift = nearest_row(0.5 + delay_rows)
        self._settings, self._played = settings, played
        self._low = sum(1 << number for number in settings.falling)
        self.restart(0)

    def restart(self, origin: int) -> None:
        """Expect a new stream, whose frame 0 is the row `origin`."""
        self._origin, self._entries, self._counted = origin, 0, 0
        self._code = _Code()

    def parse(self, arrival: Arrival) -> list[Event]:
        """The events of a TRIGGER frame."""
        events = []
        for trigger in Trigger.parse_all(arrival.status, arrival.body):
            if (trigger.index - self._entries) % _INDEX_WRAP < _INDEX_WRAP // 2:  # else the link repeated it
                events += self._lost_before(trigger.index, self._row(trigger.frame))
                events += self._events_of(trigger)
                self._entries += 1
        return events

    def check(self, arrival: Arrival) -> list[Event]:
        """The events that a DATA frame reveals.

        Triggers overtake data. So any that two DATA frames in a row count, and we lack, are lost.
        """
        count, frame = arrival.status.triggers, arrival.status.frame
        missing = (count - self._entries) % _INDEX_WRAP in range(1, _INDEX_WRAP // 2)
        if missing and count == self._counted:
            return self._lost_before(count, self._origin + frame)
        self._counted = count
        return [] if missing else self._code_events(self._code.settled(frame - 1))

    def _row(self, frame: int) -> int:
        return self._origin + frame + self._shift

    def _events_of(self, trigger: Trigger) -> Iterator[Event]:
        settings, low = self._settings, self._low
        began, ended = trigger.rose & ~low | trigger.fell & low, trigger.fell & ~low | trigger.rose & low
        for number in range(INPUTS):
            if began >> number & 1 and number not in settings.code_inputs:
                played = self._played and number == 0 and 0 not in settings.names
                label = self._played[self._entries % len(self._played)] if played else settings.label(number)
                yield Event(self._row(trigger.frame), label, TRIGGER)
        code = self._as_code(trigger.levels ^ low)
        if pulsed := self._as_code(began & ended):  # Some inputs went there and back within the frame.
            meanwhile = code & ~pulsed if code & pulsed else code | self._as_code(ended)
            yield from self._code_events(self._code.change(trigger.frame, meanwhile))
        yield from self._code_events(self._code.change(trigger.frame, code))

    def _as_code(self, inputs: int) -> int:
        return sum((inputs >> number & 1) << bit for bit, number in enumerate(self._settings.code_inputs))

    def _code_events(self, code: tuple[int, int] | None) -> list[Event]:
        return [Event(self._row(code[0]), self._settings.code_label(code[1]), TRIGGER)] if code else []

    def _lost_before(self, index: int, row: int) -> list[Event]:
        if not (lost := (index - self._entries) % _INDEX_WRAP):
            return []
        self._entries += lost
        log.warning("triggers were lost on the way from the bridge: %d before row %d", lost, row)
        return [Event(row, f"lost triggers: {lost}", "biosoc")]


class _Code:
    """The number on the parallel inputs. Its methods return the frame and value of a new code, other than 0.

    The inputs do not switch at the same instant, so a frame can end between them. A value that lasts one frame
    and lies between its neighbours is therefore no code.
    """

    def __init__(self) -> None:
        self._before = self._value = 0
        self._frames: tuple[int, int] | None = None
        """In which the value began to change and last changed, until it is reported."""

    def change(self, frame: int, value: int) -> tuple[int, int] | None:
        if value == self._value:
            return None
        between = not (self._value ^ self._before) & (self._value ^ value)
        if self._frames and between and frame == self._frames[0] + 1:
            self._value, self._frames = value, (self._frames[0], frame)
            return None
        code = self.settled(math.inf)
        self._before, self._value, self._frames = self._value, value, (frame, frame)
        return code

    def settled(self, frame: float) -> tuple[int, int] | None:
        """Nothing has changed up to and including `frame`."""
        if not self._frames or frame <= self._frames[1]:
            return None
        first, self._frames = self._frames[0], None
        return (first, self._value) if self._value else None
