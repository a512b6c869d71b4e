"""The analog side of all chips on one bus."""

from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any

from biosoc_host.emulator.analog.amplifiers import Amplifiers, Charges
from biosoc_host.emulator.analog.circuit import Circuit, Die
from biosoc_host.emulator.analog.converters import BitConverter, Converter, RateConverter
from biosoc_host.emulator.analog.inputs import ElectrodeInput, GeneratorInput
from biosoc_host.emulator.analog.noise import generator
from biosoc_host.emulator.analog.stream import AnalogStream, AnalogWiring, Codes, Samples
from biosoc_host.emulator.options import Options
from firmware_protocol.dataport import CHANNELS
from firmware_protocol.profile import Profile


class AnalogChips:
    """Turns registers and an input signal into samples. Columns follow `addresses`, ten to a chip."""

    def __init__(self, profile: Profile, addresses: Sequence[int], options: Options, main_clock: Fraction):
        self._profile = profile
        self._addresses = tuple(addresses)
        self._options = options
        self._main_clock = main_clock
        self._dies = {address: Die.make(profile, options, address) for address in addresses}
        self._registers = dict.fromkeys(addresses, profile.reset_registers())
        self._circuits: dict[int, Circuit] = {}
        self._electrodes = ElectrodeInput(options, addresses)
        self._inputs: ElectrodeInput | GeneratorInput = self._electrodes
        self._wired: AnalogWiring | None = None
        self._charges: Charges | None = None
        self._stream: AnalogStream | None = None
        self._rate = Fraction(0)
        self._streams = 0

    @property
    def notes(self) -> list[str]:
        """What the user should hear about the signal."""
        return self._electrodes.notes

    @property
    def trigger_names(self) -> tuple[str, ...]:
        """The label of each trigger in turn, if a signal file gives them. A test stimulus does not stop them."""
        return self._electrodes.trigger_names

    def configure(self, address: int, registers: bytes) -> None:
        """Take up one chip's registers, from the next row on."""
        if registers != self._registers[address]:
            self._unwire()
            self._registers[address] = bytes(registers)
            self._circuits.pop(address, None)

    def stimulate(self, stimulus: Mapping[str, Any]) -> None:
        """Put a signal generator in place of the electrodes, from the next row on. {} puts them back."""
        inputs = GeneratorInput(stimulus, CHANNELS * len(self._addresses)) if stimulus else self._electrodes
        self._unwire()
        self._inputs = inputs

    def start(self, period: int) -> None:
        """Begin a stream with `period` cycles of the main clock in a row. The signal plays from its start."""
        self.idle(0.0)
        wiring = self._wiring()
        # Before the first stream, the chips count as having been powered and set up for a long time.
        charges = self._charges or wiring.amplifiers.at_rest(wiring.amplifiers.drive(self._inputs.resting))
        self._electrodes.start(wiring.circuit.input_range)
        self._rate = self._main_clock / period
        self._streams += 1
        self._stream = AnalogStream(
            wiring,
            charges,
            self._converter(wiring.circuit),
            self._rate,
            self._profile.constants["filter_delay_rows"],
            generator(self._options.seed, 2, self._streams),
        )

    def convert(self, rows: int) -> tuple[Samples, Codes, list[int]]:
        """The next rows: signed counts and DAC codes, (rows, channels), and which of them have a trigger."""
        stream = self._running()
        triggers = self._electrodes.triggers(self._rate, stream.row, rows)
        return *stream.take(rows), triggers

    def skip(self, rows: int) -> list[int]:
        """Let rows pass that nobody will see. Returns which of them have a trigger."""
        stream = self._running()
        triggers = self._electrodes.triggers(self._rate, stream.row, rows)
        stream.skip(rows)
        return triggers

    def idle(self, seconds: float) -> None:
        """End any stream, and let time pass."""
        if self._stream:
            self._electrodes.end(float(self._stream.row / self._rate))
            self._charges, self._stream = self._stream.halt(), None
        if self._charges and seconds > 0:
            amplifiers = self._wiring().amplifiers
            self._charges = amplifiers.wait(amplifiers.drive(self._inputs.resting), self._charges, seconds)

    def _running(self) -> AnalogStream:
        if self._stream is None:
            raise RuntimeError("no stream has been started")
        self._stream.wiring = self._wiring()
        return self._stream

    def _unwire(self) -> None:
        if self._stream:
            self._stream.halt()
        self._wired = None

    def _wiring(self) -> AnalogWiring:
        if self._wired is None:
            for address in self._registers.keys() - self._circuits.keys():
                self._circuits[address] = Circuit.make(
                    self._profile, self._options, self._dies[address], self._registers[address]
                )
            circuit = Circuit.join([self._circuits[address] for address in self._addresses])
            self._wired = AnalogWiring(
                circuit, Amplifiers(self._profile, self._options, circuit), self._inputs
            )
        return self._wired

    def _converter(self, circuit: Circuit) -> Converter:
        narrowest = float(self._profile.fields["bandwidth"].values[0])
        if self._options.model == "bits":
            return BitConverter(float(self._rate), narrowest, int(circuit.decimation[0]), len(circuit.gain))
        return RateConverter(float(self._rate), narrowest)
