"""The analog side of the emulated chips. docs/guides/emulator.md describes it."""

from biosoc_host.emulator.analog.chips import AnalogChips

__all__ = ["AnalogChips"]
