"""A recording's events, chosen by label."""

from collections.abc import Iterable

from biosoc_host.errors import InputError
from biosoc_host.model import Event
from biosoc_host.storage.reader import StoredRecording
from firmware_protocol.text import shown, suggest

Labels = str | int | Iterable[str | int]
"""One label or several. A number stands for its digits."""


def labelled(recording: StoredRecording, labels: Labels) -> list[Event]:
    """The events that have one of these `labels`, in order. Each label must occur."""
    wanted = (
        list(map(str, labels))
        if isinstance(labels, Iterable) and not isinstance(labels, str)
        else [str(labels)]
    )
    present = dict.fromkeys(event.label for event in recording.events)
    for label in wanted:
        if label not in present:
            remedy = suggest(label, present) if present else "it has no events at all"
            raise InputError(f"{recording.path.name} has no event {shown(label)}: {remedy}")
    return sorted((event for event in recording.events if event.label in wanted), key=lambda event: event.row)
