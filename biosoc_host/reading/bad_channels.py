"""The channels that an average leaves out, and that MNE and BIDS are told are bad."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

from biosoc_host.export.metadata import texts
from biosoc_host.model import Channel
from biosoc_host.storage.reader import StoredRecording
from firmware_protocol.text import shown, suggest

FAULTS = ("clipped", "flat", "noisy", "bridged")
"""The flags that can make a channel bad. Hum does not, since a new reference is its usual cure."""
LASTING = 0.1
"""The share of the time for which one of them must be raised."""

_log = logging.getLogger(__name__)


def marked_bad(metadata: Mapping[str, Any], channels: Sequence[Channel]) -> list[int]:
    """The columns that `bad_channels` in `metadata` lists by label. An unknown label gets a warning."""
    labels = [channel.label.casefold() for channel in channels]
    columns: set[int] = set()
    for text in texts(metadata, "bad_channels"):
        for name in [text] if text.casefold() in labels else filter(None, map(str.strip, text.split(","))):
            if name.casefold() not in labels:
                remedy = suggest(name, [channel.label for channel in channels])
                _log.warning("bad_channels lists %s, which was not recorded: %s", shown(name), remedy)
            columns.update(column for column, label in enumerate(labels) if label == name.casefold())
    return sorted(columns)


def bad_columns(recording: StoredRecording, metadata: Mapping[str, Any]) -> dict[int, str]:
    """The bad columns, each with the reason: marked in `metadata`, or flagged for a lasting fault.

    Flags that would leave fewer than two channels, as those of a test signal do, single out none.
    """
    marked = dict.fromkeys(marked_bad(metadata, recording.channels), "marked bad")
    flagged = {
        column: ", ".join(faults)
        for column, seconds in enumerate(recording.quality)
        if (faults := [name for name in FAULTS if seconds.get(name, 0) > LASTING * seconds["judged"]])
    }
    both = flagged | marked
    return both if len(recording.channels) - len(both) >= 2 else marked
