"""The doctor's two short streams: the bridge's own ramp, which needs no chip, and then the chips."""

import math
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from biosoc_host.driver.bridge import Arrival, Bridge
from biosoc_host.driver.chipset import Chipset
from biosoc_host.driver.planning import Plan
from biosoc_host.errors import DeviceError
from firmware_protocol import dataport
from firmware_protocol.blocks import MISSING, Block, Gap
from firmware_protocol.messages import RECORD_BYTES, Kind, Source
from firmware_protocol.quantities import format_size
from firmware_protocol.rates import MAX_BUS_CLOCK, format_rate
from firmware_protocol.rows import CAUSE_NAMES, Cause
from firmware_protocol.stamped import StampedDecoder

SECONDS = 0.5
PATIENCE_SECONDS = 3.0
RAMP_CHIPS = 3

_USB_REMEDY = "check the wires between the FPGA and the FTDI chip, and try another USB cable"
_DATAPORT_REMEDY = "check the dataport's wires, and lower the bus clock"
_REMEDIES = {
    CAUSE_NAMES[Cause.SILENT]: "check the dataport's wires, the arbitration lines and the main clock",
    CAUSE_NAMES[Cause.OUT_OF_STEP]: "check the sync line, the chip's power, and the profile's dividers",
    CAUSE_NAMES[Cause.DUPLICATE]: "give each chip its own address",
    CAUSE_NAMES[Cause.OVERFLOW]: "close other programs, or give the bridge a larger FIFO",
    CAUSE_NAMES[Cause.LINK]: _USB_REMEDY,
}


class _Capture(NamedTuple):
    blocks: list[Block]
    rows: int

    @property
    def gaps(self) -> list[Gap]:
        return [gap for block in self.blocks for gap in block.gaps]


def try_ramp(bridge: Bridge) -> tuple[str, bool]:
    """Load the link as a full bus would. Too slow a host is only a warning, since lower rates may work."""
    main, bus = bridge.hello.main_clock, min(bridge.hello.bus_clock, MAX_BUS_CLOCK)
    period = math.ceil(main * RAMP_CHIPS * dataport.PACKET_BITS / bus)
    chips = range(RAMP_CHIPS)
    capture = _capture(bridge, period, Source.RAMP, chips)
    for block in capture.blocks:
        expected = dataport.ramp(chips, block.row, len(block.samples))
        if ((block.samples != expected) & (block.samples != MISSING)).any():
            raise DeviceError("the bridge's test pattern arrives intact but wrong: load its gateware again")
    overflow = CAUSE_NAMES[Cause.OVERFLOW]
    if damage := [gap for gap in capture.gaps if gap.cause != overflow]:
        raise DeviceError(
            f"the bridge's test pattern lost {_packets(damage)} ({damage[0].cause}): {_USB_REMEDY}"
        )
    speed = f"{format_size(float(main / period) * RAMP_CHIPS * RECORD_BYTES)}/s"
    if capture.gaps:
        return f"the FIFO overflowed at {speed}, so high rates will have gaps: {_REMEDIES[overflow]}", False
    return f"the bridge's test pattern is exact at {speed}", True


def try_chips(bridge: Bridge, chipset: Chipset, bystanders: Chipset) -> tuple[str, bool]:
    """Stream with the ecg preset, and put the settings back."""
    chips = list(chipset.chips)
    plan = Plan(chipset.profile, chips)
    plan.add_preset("ecg")
    with chipset.preserved(), bystanders.preserved():
        if bystanders.chips:  # They would take their share of the bus, at whatever rate they were left.
            bystanders.select().set(power_down=True)
        chipset.apply(plan.finish(bridge.clocks))
        period = chipset.profile.period(chipset.snapshot()[chips[0]])
        capture = _capture(bridge, period, Source.CHIPS, chips)
    if capture.gaps:
        (chip, cause), _ = Counter((gap.chip, gap.cause) for gap in capture.gaps).most_common(1)[0]
        lost = _packets([gap for gap in capture.gaps if (gap.chip, gap.cause) == (chip, cause)])
        raise DeviceError(
            f"chip {chip} lost {lost} of {capture.rows} ({cause}): {_REMEDIES.get(cause, _DATAPORT_REMEDY)}"
        )
    return f"{capture.rows} rows at {format_rate(bridge.hello.main_clock / period)} with no gap", True


def _packets(gaps: Sequence[Gap]) -> str:
    count = sum(gap.length for gap in gaps)
    return f"{count} packet{'s' * (count > 1)}"


def _capture(bridge: Bridge, period: int, source: Source, chips: Sequence[int]) -> _Capture:
    """Decoding waits until the end, so that the reads have no pauses of our making."""
    frames: list[Arrival] = []
    last_frame = SECONDS * bridge.hello.main_clock / period
    deadline = bridge.start(period, source, len(chips)).time + SECONDS + PATIENCE_SECONDS
    try:
        while not frames or frames[-1].status.frame <= last_frame:
            if bridge.port.clock() > deadline:
                raise DeviceError(f"the bridge's stream stalls: check its main clock, then {_USB_REMEDY}")
            bridge.poll()
            frames += (frame for frame in bridge.take() if frame.kind == Kind.DATA)
    finally:
        with suppress(DeviceError):  # What went wrong before says more.
            bridge.stop()
    decoder = StampedDecoder(chips)
    blocks = [
        block for frame in frames for block in decoder.feed([(frame.status, frame.body)], frame.after_loss)
    ]
    if not decoder.row:
        raise DeviceError(f"the bridge's stream holds no rows: load its gateware again, then {_USB_REMEDY}")
    return _Capture(blocks, decoder.row)
