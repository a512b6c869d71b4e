"""The boards that the bridge can be built for. Each is one module here, which defines `BOARD`."""

import importlib
import pkgutil
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import TYPE_CHECKING, NamedTuple

from firmware_protocol.errors import InputError
from firmware_protocol.text import shown, suggest
from tools.gateware.design.parameters import Parameters

if TYPE_CHECKING:
    from amaranth.vendor import LatticeECP5Platform

DEFAULT = "ecp5_5g_evn"
_DDR_STAGES = 3
"""Of the ECP5's DDR output register."""


class Pll(NamedTuple):
    """The oscillator is divided, multiplied to between 400 and 800 MHz, and divided again."""

    input_divider: int
    multiplier: int
    output_divider: int

    @property
    def ratio(self) -> Fraction:
        """Of its output to the oscillator."""
        return Fraction(self.multiplier, self.input_divider * self.output_divider)


@dataclass(frozen=True)
class Board:
    """An ECP5 board, with an FT232H module and the chips wired to its connectors."""

    platform: "type[LatticeECP5Platform]"
    """From amaranth-boards. Its default clock is the oscillator."""
    oscillator: int
    """In Hz."""
    main_pll: Pll
    bus_pll: Pll
    fifo_bytes: int
    """Unless another size is asked for."""
    max_fifo_bytes: int
    """What its block RAMs can hold beside the rest of the bridge."""
    pins: Mapping[str, tuple[str, str]]
    """For each signal: its connector, like "J_40", and that connector's pins from bit 0 up."""
    loader_name: str
    """What openFPGALoader calls the board."""

    def __post_init__(self) -> None:
        if self.fifo_bytes > self.max_fifo_bytes:
            raise InputError(
                f"a FIFO of {self.fifo_bytes} bytes does not fit in this board's FPGA: "
                f"give {self.max_fifo_bytes // 1024}KiB or less"
            )

    def width(self, signal: str) -> int:
        """How many pins that `signal` has."""
        return len(self.pins[signal][1].split())

    @property
    def parameters(self) -> Parameters:
        """What the bridge must know about the board."""
        return Parameters(
            main_clock=self.oscillator * self.main_pll.ratio,
            bus_clock=int(self.oscillator * self.bus_pll.ratio),
            fifo_bytes=self.fifo_bytes,
            trigger_inputs=self.width("triggers"),
            select_lines=self.width("config_select"),
            clock_latency=_DDR_STAGES,
        )


def names() -> list[str]:
    """The names of all boards."""
    return sorted(module.name for module in pkgutil.iter_modules(__path__))


def load(name: str) -> Board:
    """The board of that `name`. Raises `InputError` if there is none."""
    if name not in names():
        raise InputError(f"there is no board {shown(name)}: {suggest(name, names())}")
    board: Board = importlib.import_module(f"{__name__}.{name}").BOARD
    return board
