"""What a board decides about the bridge."""

import math
from dataclasses import dataclass
from fractions import Fraction

from firmware_protocol import configport
from firmware_protocol.dataport import MAX_CHIPS
from firmware_protocol.errors import InputError
from firmware_protocol.messages import RECORD_BYTES, Hello
from firmware_protocol.rates import MAX_BUS_CLOCK

MAX_FIFO_BYTES = 1 << 22


@dataclass(frozen=True)
class Parameters:
    """Clocks are in Hz, and `bus_clock` is the undivided one.

    They must be the true ones: the hello reports them, and the host believes it.
    """

    main_clock: Fraction = Fraction(12_800_000)
    bus_clock: int = MAX_BUS_CLOCK
    fifo_bytes: int = 256 * 1024
    trigger_inputs: int = 4
    trigger_entries: int = 256
    """How many triggers can wait for the host."""
    select_lines: int = 4
    clock_latency: int = 1
    """Register stages between the bridge's bus clock output and its pin: 3 in an ECP5, 1 in most others."""

    def __post_init__(self) -> None:
        if not 0 < 2 * self.main_clock <= self.bus_clock <= MAX_BUS_CLOCK:
            raise InputError(
                f"the bus clock is {self.bus_clock} Hz and the main clock {self.main_clock} Hz: "
                f"give a main clock above 0, and a bus clock from twice that to {MAX_BUS_CLOCK} Hz"
            )
        if max(self.main_clock.as_integer_ratio()) >= 1 << 32 or self.main_clock.denominator >= 1 << 16:
            raise InputError(
                f"the hello cannot report a main clock of {self.main_clock} Hz: "
                "give it as a 32-bit frequency over a 16-bit divisor"
            )
        if not RECORD_BYTES <= self.fifo_bytes <= MAX_FIFO_BYTES:
            raise InputError(
                f"a FIFO of {self.fifo_bytes} bytes is not possible: give {RECORD_BYTES} to {MAX_FIFO_BYTES}"
            )
        if not 1 <= self.trigger_inputs <= 8:
            raise InputError(f"the link cannot carry {self.trigger_inputs} trigger inputs: choose 1 to 8")
        if not 1 <= self.select_lines <= MAX_CHIPS:
            raise InputError(f"{self.select_lines} chip selects are not possible: choose 1 to {MAX_CHIPS}")
        if not 1 <= self.clock_latency <= 8:
            raise InputError(f"a clock latency of {self.clock_latency} is not possible: give 1 to 8 stages")

    @property
    def config_half_period(self) -> int:
        """Bus clock cycles in half a cycle of the configuration port's clock."""
        return math.ceil(self.bus_clock / (2 * configport.MAX_CLOCK))

    @property
    def hello(self) -> Hello:
        return Hello(
            source_clock=self.main_clock.numerator,
            main_divisor=self.main_clock.denominator,
            bus_clock=self.bus_clock,
            config_clock=self.bus_clock // (2 * self.config_half_period),
            fifo_bytes=self.fifo_bytes,
            trigger_inputs=self.trigger_inputs,
            select_lines=self.select_lines,
        )

    def cycles(self, seconds: float) -> int:
        """That time in cycles of the bus clock."""
        return max(1, round(seconds * self.bus_clock))
