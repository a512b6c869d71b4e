"""A short stream, decoded, for the doctor to judge."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from biosoc_host.driver.bridge import Arrival, Bridge
from biosoc_host.errors import DeviceError
from firmware_protocol.blocks import Block, Gap
from firmware_protocol.bus_clock import Sampling
from firmware_protocol.messages import Kind, PacketSource
from firmware_protocol.stamped import StampedDecoder

TIMEOUT_SECONDS = 3.0
USB_REMEDY = "check the wires between the FPGA and the FTDI chip, and try another USB cable"
_FEWEST_FRAMES = 8


class Trial(NamedTuple):
    blocks: list[Block]
    rows: int

    @property
    def gaps(self) -> list[Gap]:
        """Those of all blocks."""
        return [gap for block in self.blocks for gap in block.gaps]


def run_trial(
    bridge: Bridge,
    period: int,
    source: PacketSource,
    chips: Sequence[int],
    seconds: float,
    sampling: Sampling | None = None,
) -> Trial:
    """Stream from `chips` for so many `seconds`. `Bridge.start` explains the other arguments.

    Decoding waits until the end, so that the reads have no pauses of our making.
    """
    frames: list[Arrival] = []
    rate = bridge.hello.main_clock / period
    last_frame = max(seconds * rate, _FEWEST_FRAMES)
    deadline = bridge.start(period, source, len(chips), sampling).time + last_frame / rate + TIMEOUT_SECONDS
    try:
        while not frames or frames[-1].status.frame <= last_frame:
            if bridge.port.clock() > deadline:
                raise DeviceError(f"the bridge's stream stalls: check its main clock, then {USB_REMEDY}")
            bridge.poll()
            frames += (frame for frame in bridge.take() if frame.kind == Kind.DATA)
    except BaseException:
        with suppress(DeviceError):  # The failure that is being raised says more.
            bridge.stop()
        raise
    bridge.stop()
    decoder = StampedDecoder(chips)
    blocks = [
        block for frame in frames for block in decoder.feed([(frame.status, frame.body)], frame.after_loss)
    ]
    if not decoder.row:
        raise DeviceError(f"the bridge's stream holds no rows: load its gateware again, then {USB_REMEDY}")
    return Trial(blocks, decoder.row)
