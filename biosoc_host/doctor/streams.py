"""The doctor's checks that stream: the bridge's own ramp, which needs no chip, and then the chips."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from biosoc_host.doctor.bus import BusSurvey
from biosoc_host.doctor.trial import USB_REMEDY, run_trial
from biosoc_host.driver.bridge import Bridge
from biosoc_host.driver.chipset import Chipset
from biosoc_host.driver.planning import Plan
from biosoc_host.errors import DeviceError
from firmware_protocol import dataport
from firmware_protocol.blocks import MISSING, Gap
from firmware_protocol.messages import RECORD_BYTES, PacketSource
from firmware_protocol.quantities import format_size
from firmware_protocol.rates import MAX_BUS_CLOCK, format_rate
from firmware_protocol.rows import CAUSE_NAMES, Cause

SECONDS = 0.5
RAMP_CHIPS = 3

_DATAPORT_REMEDY = "check the dataport's wires, and the profile's bit_order and framesync_delay"
_NEWER_GATEWARE = "the gateware of this release can lower the bus clock and sample on the other edge"
_REMEDIES = {
    CAUSE_NAMES[Cause.SILENT]: f"{_DATAPORT_REMEDY}, then the arbitration lines and the main clock",
    CAUSE_NAMES[Cause.OUT_OF_STEP]: "check the sync line, the chip's power, and the profile's dividers",
    CAUSE_NAMES[Cause.DUPLICATE]: "give each chip its own address",
    CAUSE_NAMES[Cause.OVERFLOW]: "close other programs, or give the bridge a larger FIFO",
    CAUSE_NAMES[Cause.LINK]: USB_REMEDY,
}


def try_ramp(bridge: Bridge) -> tuple[str, bool]:
    """Load the link as a full bus would. Too slow a host is only a warning, since lower rates may work."""
    main, bus = bridge.hello.main_clock, min(bridge.hello.bus_clock, MAX_BUS_CLOCK)
    period = math.ceil(main * RAMP_CHIPS * dataport.PACKET_BITS / bus)
    chips = range(RAMP_CHIPS)
    trial = run_trial(bridge, period, PacketSource.RAMP, chips, SECONDS)
    for block in trial.blocks:
        expected = dataport.ramp(chips, block.row, len(block.samples))
        if ((block.samples != expected) & (block.samples != MISSING)).any():
            raise DeviceError("the bridge's test pattern arrives intact but wrong: load its gateware again")
    overflow = CAUSE_NAMES[Cause.OVERFLOW]
    if damage := [gap for gap in trial.gaps if gap.cause != overflow]:
        raise DeviceError(
            f"the bridge's test pattern lost {_packets(damage)} ({damage[0].cause}): {USB_REMEDY}"
        )
    speed = f"{format_size(float(main / period) * RAMP_CHIPS * RECORD_BYTES)}/s"
    if trial.gaps:
        return f"the FIFO overflowed at {speed}, so high rates will have gaps: {_REMEDIES[overflow]}", False
    return f"the bridge's test pattern is exact at {speed}", True


class ChipStreams:
    """Streams from `chipset` with the ecg preset, while the `unused` chips are powered down."""

    def __init__(self, bridge: Bridge, chipset: Chipset, unused: Chipset) -> None:
        self._bridge, self._chipset, self._unused = bridge, chipset, unused
        self._chips = list(chipset.chips)
        plan = Plan(chipset.profile, self._chips)
        plan.add_preset("ecg")
        self._preset = plan.finish(bridge.clocks)

    def try_recording(self) -> tuple[str, bool]:
        """Stream at the bus clock and on the edge that a recording would use."""
        bridge = self._bridge
        with self._configured() as period:
            trial = run_trial(bridge, period, PacketSource.CHIPS, self._chips, SECONDS)
            if not trial.gaps:
                return (
                    f"{trial.rows} rows at {format_rate(bridge.hello.main_clock / period)} with no gap",
                    True,
                )
            (chip, cause), _ = Counter((gap.chip, gap.cause) for gap in trial.gaps).most_common(1)[0]
            lost = [gap for gap in trial.gaps if (gap.chip, gap.cause) == (chip, cause)]
            remedy = _REMEDIES.get(cause, _DATAPORT_REMEDY)
            # A short trial of the other edge proves nothing about a rare loss.
            if sum(gap.length for gap in lost) > trial.rows / 10:
                if not bridge.sets_bus_clock:
                    remedy += f"; {_NEWER_GATEWARE}"
                elif (survey := self._survey(period)).remedy:
                    remedy = f"{survey.remedy} ({survey})"
        raise DeviceError(f"chip {chip} lost {_packets(lost)} of {trial.rows} ({cause}): {remedy}")

    def try_bus(self) -> tuple[str, bool]:
        """Try the bus clocks that higher rates need. One that fails is a warning, since low rates work."""
        if not self._bridge.sets_bus_clock:
            return (
                f"rising edge: works at {self._bridge.hello.bus_clock / 1e6:.4g} MHz; {_NEWER_GATEWARE}",
                True,
            )
        with self._configured() as period:
            survey = self._survey(period)
        if survey.sound:
            return str(survey), True
        return f"{survey}: {survey.remedy or _DATAPORT_REMEDY}", False

    def _survey(self, period: int) -> BusSurvey:
        return BusSurvey(self._bridge, self._chipset.profile.wire.dataport, period, self._chips)

    @contextmanager
    def _configured(self) -> Iterator[int]:
        """Applies the preset and gives its period. Afterwards all chips have their own settings again."""
        chipset, unused = self._chipset, self._unused
        with chipset.preserved(), unused.preserved():
            if unused.chips:  # They would take their share of the bus, at whatever rate they were left.
                unused.select().set(power_down=True)
            chipset.apply(self._preset)
            yield chipset.profile.period(chipset.snapshot()[self._chips[0]])


def _packets(gaps: Sequence[Gap]) -> str:
    count = sum(gap.length for gap in gaps)
    return f"{count} packet{'s' * (count > 1)}"
