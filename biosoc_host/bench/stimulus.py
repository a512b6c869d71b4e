"""Test signals, and who applies them."""

import logging
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any, Literal, Protocol, runtime_checkable

from biosoc_host.device.device import Device
from biosoc_host.errors import InputError

log = logging.getLogger(__name__)

TEST_TONE = 70
"""Hz: the paper's, and clear of either mains."""


@dataclass(frozen=True)
class Stimulus:
    """What the inputs are to see. The default is a short circuit."""

    kind: Literal["short", "sine", "square", "dc", "common"] = "short"
    """"short", "sine" or "square" between input and reference, or "common": a sine on both alike."""
    frequency: float = 0.0
    """Hz."""
    amplitude: float = 0.0
    """Peak volts."""
    offset: float = 0.0
    """DC volts between input and reference."""
    channels: tuple[int, ...] | None = None
    """The channels of every chip that get the signal, while the rest are shorted. None means all."""

    def as_json(self) -> dict[str, Any]:
        """As the emulator takes it."""
        return asdict(self) | {"channels": None if self.channels is None else list(self.channels)}

    def __str__(self) -> str:
        """An instruction for a person at the bench."""
        if self.kind == "short":
            return "short every input and the reference to signal ground"
        wave = f"{self.frequency:g} Hz, {2e3 * self.amplitude:.4g} mV peak to peak"
        if self.kind == "common":
            return f"tie every input to the reference, and drive them together with a sine of {wave}"
        level = f"{1e3 * self.offset:.4g} mV DC"
        signal = level if self.kind == "dc" else f"a {self.kind} wave of {wave}"
        if self.offset and self.kind != "dc":
            signal += f", on top of {level}"
        if self.channels is None:
            return f"ground the reference, and drive every input with {signal}"
        driven = ", ".join(map(str, self.channels))
        return (
            f"ground the reference and all other inputs, and drive input {driven} of each chip with {signal}"
        )


@runtime_checkable
class Generator(Protocol):
    """Whatever puts test signals on the inputs."""

    def apply(self, stimulus: Stimulus) -> None:
        """Return once `stimulus` is on the inputs."""

    def release(self) -> None:
        """The procedure is over, or has failed: switch off."""


def checked_generator(candidate: object) -> Generator:
    """`candidate`, if it has the methods of a `Generator`."""
    if isinstance(candidate, type) or not isinstance(candidate, Generator):
        raise InputError(
            f"a {type(candidate).__name__} is no generator: give an object with apply(stimulus) and release()"
        )
    return candidate


class BuiltInGenerator:
    """The emulator applies the signal to its own inputs."""

    def __init__(self, device: Device) -> None:
        self._device = device
        self._on = False

    def apply(self, stimulus: Stimulus) -> None:
        """Have the emulator put `stimulus` on its inputs."""
        self._device.stimulate(stimulus.as_json())
        self._on = True

    def release(self) -> None:
        """Return to the emulator's own signal."""
        if self._on:
            self._device.stimulate({})


class Operator:
    """A person applies the signal. `ask` shows them a sentence, and raises `EOFError` if nobody answers."""

    def __init__(self, ask: Callable[[str], object] = input) -> None:
        self._ask = ask
        self._begun = False

    def apply(self, stimulus: Stimulus) -> None:
        """Ask for `stimulus`, and wait for Enter."""
        try:
            if not self._begun:
                self._ask("Test signals follow. Make sure that no person is connected, then press Enter. ")
                self._begun = True
            self._ask(f"Please {stimulus}, then press Enter. ")
        except EOFError:
            raise InputError(
                "nobody answers on standard input: run this in a terminal, or give a generator (`generator=...`)"
            ) from None

    def release(self) -> None:
        """Remind the person to disconnect the generator."""
        if self._begun:
            log.warning("switch the generator off and disconnect it before a person is connected")
        self._begun = False
