"""Finds the bus clocks and sampling edges at which the dataport works."""

from collections.abc import Sequence
from itertools import takewhile

from biosoc_host.doctor.trial import run_trial
from biosoc_host.driver.bridge import Bridge
from firmware_protocol.bus_clock import Sampling, divider_for, smallest_divider
from firmware_protocol.messages import PacketSource
from firmware_protocol.rows import CAUSE_NAMES, Cause
from firmware_protocol.wire import DataportFormat

SECONDS = 0.1
"""For each clock on each edge."""
DIVIDERS = (1, 2, 3, 4, 8, 16)
EDGES = ("rising", "falling")
_BEYOND_THE_BUS = (CAUSE_NAMES[Cause.OVERFLOW], CAUSE_NAMES[Cause.LINK])


class BusSurvey:
    """Streams from `chips`, whose frames last `period` cycles, at every clock that `port` allows, on both edges.

    Packets have no checksum, so a setting counts as working if markers and counters arrive intact.
    """

    def __init__(self, bridge: Bridge, port: DataportFormat, period: int, chips: Sequence[int]) -> None:
        self._clock, self._edge = bridge.hello.bus_clock, port.falling_edge
        fastest, slowest = (
            smallest_divider(bridge.hello, port),
            divider_for(bridge.hello, port, period, len(chips)),
        )
        self._dividers = sorted({fastest, slowest, *(each for each in DIVIDERS if fastest < each < slowest)})

        def works(sampling: Sampling) -> bool:
            gaps = run_trial(bridge, period, PacketSource.CHIPS, chips, SECONDS, sampling).gaps
            return all(gap.cause in _BEYOND_THE_BUS for gap in gaps)

        self._working = {
            edge: [divider for divider in self._dividers if works(Sampling(divider, edge))]
            for edge in (self._edge, not self._edge)
        }

    def __str__(self) -> str:
        return "; ".join(
            f"{EDGES[edge]} edge: {self._summary(found)}" for edge, found in self._working.items()
        )

    @property
    def remedy(self) -> str | None:
        """What to change in the profile. None if it needs no change, or if no change would help."""
        # The host may choose any clock below the limit, so only those count below which all others work.
        usable = {
            edge: list(takewhile(found.__contains__, reversed(self._dividers)))
            for edge, found in self._working.items()
        }
        edge, dividers = max(usable.items(), key=lambda entry: len(entry[1]))
        changes = [f'edge = "{EDGES[edge]}"'] if edge != self._edge else []
        if 0 < len(dividers) < len(self._dividers):
            changes.append(f'max_clock = "{self._megahertz(dividers[-1])} MHz"')
        return f"set {' and '.join(changes)} in the profile's [wire.dataport]" if changes else None

    @property
    def sound(self) -> bool:
        """Whether every clock works on the profile's edge."""
        return self._working[self._edge] == self._dividers

    def _summary(self, working: list[int]) -> str:
        failing = [divider for divider in self._dividers if divider not in working]
        lists = {"works": working, "fails": failing}
        return ", ".join(
            f"{verb} at {', '.join(map(self._megahertz, dividers))} MHz"
            for verb, dividers in lists.items()
            if dividers
        )

    def _megahertz(self, divider: int) -> str:
        return f"{self._clock / divider / 1e6:.4g}"
