"""The choice of the dataport's clock. A slower clock tolerates longer wires, and radiates less.

ASSUMED: the chips work at any bus clock up to the published limit.
"""

import math
from typing import NamedTuple

from firmware_protocol.dataport import PACKET_BITS
from firmware_protocol.messages import Hello
from firmware_protocol.wire import DataportFormat

MAX_DIVIDER = 255
MAX_LOAD = 0.5
"""The share of a frame that packets may fill before the clock is raised. The chips' handover is unpublished."""


class Sampling(NamedTuple):
    """How the bridge clocks the dataport. The defaults are all that link protocol 1.0 can do."""

    divider: int = 1
    """The bus runs at the hello's `bus_clock` divided by this."""
    falling_edge: bool = False


def smallest_divider(hello: Hello, port: DataportFormat) -> int:
    """The divider of the fastest clock that the bridge with that `hello` can make, and the `port` allows."""
    # A limit that was rounded to four digits, like 17.66 MHz for a third of 53 MHz, still allows that clock.
    ratio = hello.bus_clock / (port.max_clock or hello.bus_clock) * (1 - 1e-3)
    return min(math.ceil(ratio), MAX_DIVIDER)


def divider_for(hello: Hello, port: DataportFormat, period: int, chips: int) -> int:
    """The divider of the slowest clock that carries so many `chips` with room to spare, or else of the fastest.

    A frame lasts `period` cycles of the main clock. 0 chips stands for an unknown number.
    """
    cycles_per_frame = hello.bus_clock * period / hello.main_clock
    roomy = int(cycles_per_frame * MAX_LOAD / (chips * PACKET_BITS)) if chips else 1
    return min(max(roomy, smallest_divider(hello, port)), MAX_DIVIDER)
