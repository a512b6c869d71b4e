"""A pin-level model of chips that are chained on one dataport and one configuration port.

It follows the assumptions of docs/guides/hardware.md and the built-in wire format, so it cannot confirm them.
"""

from collections import deque
from collections.abc import Callable, Sequence

from amaranth import Signal
from amaranth.sim import SimulatorContext

from firmware_protocol import dataport
from firmware_protocol.configport import REGISTERS
from firmware_protocol.profile import default_profile
from tools.gateware.simulation.ft232h import PinError
from tools.gateware.simulation.wires import Wires

_REQUEST_BITS, _ANSWER_BITS = 22, 10


def ramp_packet(address: int, counter: int) -> bytes:
    """The packet in which the chip at `address` plays `dataport.ramp`, in the frame of that `counter`."""
    return dataport.to_bytes(dataport.pack([address], [counter], dataport.ramp([address], counter, 1)))


def with_parity(value: int) -> int:
    """`value`, followed by the bit that makes the number of ones even."""
    return value << 1 | value.bit_count() & 1


def _driver(ctx: SimulatorContext, signal: Signal) -> Callable[[int], None]:
    """Sets `signal`, but spares the simulator the values that change nothing."""
    level = signal.init

    def drive(value: int) -> None:
        nonlocal level
        if value != level:
            ctx.set(signal, level := value)

    return drive


class Chips:
    """They send in turn, at the rate that the first chip's registers set.

    They wait for their first sync, which saves time, and then go on with or without a stream.
    Packets follow each other with no idle bit, which is the hardest case for the receiver.
    A model of other chips overrides the public methods and `framesync_delay`.
    """

    framesync_delay = 1

    def __init__(self, wires: Wires, addresses: Sequence[int]) -> None:
        self.wires = wires
        self._unsent: deque[bytes] = deque()
        self._bus_request = Signal()
        self.processes = (self._convert, self._send, self.serve_configuration_port)
        self.registers = {address: bytearray(self.reset_registers()) for address in addresses}
        self.counter = 0
        self.phase = 0
        """Cycles of the main clock since the frame began."""
        self.packet: Callable[[int, int], bytes] = ramp_packet
        """What a chip sends, given its address and its counter."""
        self.answer: Callable[[int], int] = with_parity
        """The bits with which a chip tells a register's value."""
        self.triggers: Callable[[], int] = lambda: 0
        """The levels of the bridge's trigger inputs. It is asked at each cycle of the main clock."""

    def reset_registers(self) -> bytes:
        """What the registers hold at power-up."""
        return default_profile().reset_registers()

    def period(self, registers: bytes) -> int:
        """The cycles of the main clock in a frame, with these `registers`."""
        return default_profile().period(registers)

    def serialise(self, packet: bytes) -> list[int]:
        """The bits of a `packet`, in the order of the wire."""
        return [byte >> bit & 1 for byte in packet for bit in range(7, -1, -1)]

    async def _convert(self, ctx: SimulatorContext) -> None:
        held, period = False, 0
        request, triggers = _driver(ctx, self._bus_request), _driver(ctx, self.wires.triggers)
        async for _, sync in ctx.posedge(self.wires.main_clock).sample(self.wires.sync):
            self.phase += 1
            if sync:
                self._unsent.clear()
            elif held or 0 < period <= self.phase:
                self.phase, self.counter = 0, 0 if held else self.counter + 1
                self._unsent.extend(self.packet(address, self.counter) for address in self.registers)
                period = self.period(bytes(self.registers[min(self.registers)]))
            held = sync
            request(bool(self._unsent))
            triggers(self.triggers())

    async def _send(self, ctx: SimulatorContext) -> None:
        data, framesync = _driver(ctx, self.wires.data), _driver(ctx, self.wires.framesync)
        bits: deque[int] = deque()
        while True:
            if not self._unsent:
                await ctx.posedge(self._bus_request)
            async for _ in ctx.posedge(self.wires.bus_clock):
                begins = len(bits) <= self.framesync_delay and bool(self._unsent)
                if begins:
                    bits += [1] * (self.framesync_delay - len(bits)) + self.serialise(self._unsent.popleft())
                framesync(begins)
                if not bits:
                    data(1)
                    break
                data(bits.popleft())

    async def serve_configuration_port(self, ctx: SimulatorContext) -> None:
        """The simulator's process that reads requests and answers them."""
        pins = self.wires.config
        request, heard = 0, 0
        to_say: deque[int] = deque()
        driving, line = False, _driver(ctx, pins.data_in)
        async for clock, driven, bit in ctx.changed(pins.clock).sample(pins.data_enable, pins.data_out):
            if not clock:
                driving = 0 < len(to_say) <= _ANSWER_BITS
                line(to_say.popleft() if to_say else 1)
            elif driven and driving:
                raise PinError("the bridge drove the configuration port during an answer")
            elif heard or (driven and not bit):
                request, heard = request << 1 | (bit if driven else 1), heard + 1
                if heard == _REQUEST_BITS:
                    to_say.extend(self._serve(request))
                    request, heard = 0, 0

    def _serve(self, request: int) -> list[int]:
        """The idle bit and the answer, if a chip gives one."""
        write, chip, address = request >> 20 & 1, request >> 16 & 0xF, request >> 9 & 0x7F
        if request.bit_count() & 1 or chip not in self.registers or address >= REGISTERS:
            return []
        if write:
            self.registers[chip][address] = request >> 1 & 0xFF
        answer = self.answer(self.registers[chip][address])
        return [1, *(answer >> bit & 1 for bit in reversed(range(_ANSWER_BITS)))]
