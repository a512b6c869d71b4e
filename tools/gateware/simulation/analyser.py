"""A logic analyser on the simulated dataport."""

from pathlib import Path

from amaranth import Signal
from amaranth.sim import SimulatorContext

from tools.gateware.simulation.wires import Wires

PINS = ("bus_clock", "framesync", "data")
SAMPLE_NANOSECONDS = 5
"""In the file. The simulation's own clocks are scaled down, so its times would mean nothing."""


class Analyser:
    """It samples the pins twice in each half cycle of the undivided `clock`.

    It sees the chips' lines change a sample after the bus clock, as real outputs do.
    """

    def __init__(self, wires: Wires, clock: Signal) -> None:
        self._pins, self._clock = [getattr(wires, name) for name in PINS], clock
        self.samples: list[tuple[int, ...]] = []
        """The levels of `PINS`. Every fourth, from the first on, is at the beginning of a cycle."""

    async def process(self, ctx: SimulatorContext) -> None:
        """The simulator's process. At an edge, the pins still show the half cycle that has just ended."""
        await ctx.posedge(self._clock)
        async for _, bus_clock, *lines in ctx.changed(self._clock).sample(*self._pins):
            before = self.samples[-1][1:] if self.samples else lines
            self.samples += [(bus_clock, *before), (bus_clock, *lines)]

    def save(self, path: Path) -> None:
        """Write the samples to `path` as a value change dump."""
        codes = "!%&"
        lines = ["$timescale 1 ns $end", "$scope module dataport $end"]
        lines += (f"$var wire 1 {code} {name} $end" for code, name in zip(codes, PINS, strict=True))
        lines += ["$upscope $end", "$enddefinitions $end"]
        before: tuple[int, ...] = (-1,) * len(PINS)
        for index, sample in enumerate(self.samples):
            if sample != before:
                lines.append(f"#{index * SAMPLE_NANOSECONDS}")
                lines += (
                    f"{new}{code}" for code, old, new in zip(codes, before, sample, strict=True) if new != old
                )
            before = sample
        path.write_text("\n".join(lines) + "\n", encoding="ascii")
