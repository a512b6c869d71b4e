"""Register transfers as bridge commands, in the configuration frame that the profile describes."""

from collections.abc import Callable, Sequence

from biosoc_host.errors import DeviceError
from firmware_protocol import configport, messages
from firmware_protocol.messages import Hello, Kind, Result, Transfer, TransferOutcome
from firmware_protocol.profile import Profile

Exchange = Callable[[Kind, bytes, float], memoryview]
"""Sends a command with a payload, which takes the bridge so many seconds. Returns the reply's body."""

_NO_ANSWER = TransferOutcome(Result.NO_ANSWER, 0)
_PROBED_REGISTERS = 8


class RegisterPort:
    """The built-in frame goes by CONFIG, which every bridge knows, and any other by SHIFT."""

    def __init__(self, profile: Profile, hello: Hello, exchange: Exchange) -> None:
        self._format, self._exchange = profile.wire.configport, exchange
        self._clock, self._reach = hello.config_clock, self._format.reach(hello.select_lines)
        with_a_zero = [address for address, value in enumerate(profile.reset_registers()) if value != 0xFF]
        self._probed = with_a_zero[:: len(with_a_zero) // _PROBED_REGISTERS + 1]

    def run(self, transfers: Sequence[Transfer]) -> list[TransferOutcome]:
        """The outcome of each of `transfers`, which run in order. A chip that cannot be selected has none."""
        if self._format == configport.BUILT_IN:
            return self._configure(transfers)
        reachable = [transfer for transfer in transfers if transfer.chip < self._reach]
        received = self._shift(reachable)
        absent = self._absent(reachable, received)
        outcomes = map(self._format.outcome, reachable, received)
        answers = [next(outcomes) if each.chip < self._reach else _NO_ANSWER for each in transfers]
        return [
            _NO_ANSWER if each.chip in absent else answer
            for each, answer in zip(transfers, answers, strict=True)
        ]

    def _absent(self, transfers: Sequence[Transfer], received: Sequence[int]) -> set[int]:
        """In a frame with no fixed bit or parity, a missing chip reads as 0xFF. Other registers then decide."""
        undriven = self._format.undriven_read
        reads = [(each, bits) for each, bits in zip(transfers, received, strict=True) if not each.write]
        doubtful = {
            read.chip
            for read, bits in reads
            if bits == undriven and self._format.outcome(read, bits).result == Result.DONE
        } - {read.chip for read, bits in reads if bits != undriven}
        probes = [Transfer(False, chip, address) for chip in doubtful for address in self._probed]
        answers = zip(probes, self._shift(probes), strict=True)
        return doubtful - {probe.chip for probe, bits in answers if bits != undriven}

    def _configure(self, transfers: Sequence[Transfer]) -> list[TransferOutcome]:
        outcomes: list[TransferOutcome] = []
        each = configport.cycles([self._format.shift(Transfer(False, 0, 0))]) / self._clock
        for first in range(0, len(transfers), messages.MAX_TRANSFERS):
            batch = transfers[first : first + messages.MAX_TRANSFERS]
            body = self._exchange(Kind.CONFIG, messages.pack_all(messages.TRANSFER, batch), len(batch) * each)
            outcomes += map(
                TransferOutcome._make, _complete(messages.unpack_all(messages.OUTCOME, body), len(batch))
            )
        return outcomes

    def _shift(self, transfers: Sequence[Transfer]) -> list[int]:
        received: list[int] = []
        for first in range(0, len(transfers), messages.MAX_SHIFTS):
            shifts = [self._format.shift(each) for each in transfers[first : first + messages.MAX_SHIFTS]]
            payload = messages.SHIFT_MODE.pack(*self._format.mode) + b"".join(each.pack() for each in shifts)
            body = self._exchange(Kind.SHIFT, payload, configport.cycles(shifts) / self._clock)
            received += (
                bits for (bits,) in _complete(messages.unpack_all(messages.RECEIVED, body), len(shifts))
            )
        return received


def _complete(entries: list[tuple[int, ...]], expected: int) -> list[tuple[int, ...]]:
    if len(entries) != expected:
        raise DeviceError("the bridge did not answer every register transfer: check its gateware")
    return entries
