"""A scripted FPGA on a stepped clock, for tests of the USB path alone."""

import math

from biosoc_host.emulator.usb_backend import Socket, VirtualBus
from biosoc_host.errors import DisconnectedError
from biosoc_host.transport.ftdi import FtdiPort

URL = "ftdi://ftdi:232h/1"


def counting(start, length):
    """Bytes whose period is no multiple of a packet's."""
    return (bytes(range(251)) * (length // 251 + 2))[start % 251 :][:length]


class ScriptedFpga:
    """Sends what is put in `waiting`, and then `counting` bytes at `rate` a second. It never pulses SIWU#."""

    def __init__(self):
        self.waiting = b""
        self.received = b""
        self.rate = 0
        self.now = 0.0
        self.plugged = True
        self._made = 0.0
        self._pipe = None

    @property
    def pulled(self):
        return not self.plugged

    def clock(self):
        return self.now

    def connect(self, pipe):
        self._pipe = pipe

    def wait(self, until, pipe=None, every_end=True):
        self._send()
        due = min(until, pipe.next_completion(True) if pipe else until)
        self.pause(max(min(due - self.now, 1e-3 if self.rate or self.waiting else math.inf), 0))
        if pipe:
            pipe.run(self.now)

    def pause(self, seconds):
        """Let time pass without the host."""
        before, self._made = int(self._made), self._made + self.rate * seconds
        self.waiting += counting(before, int(self._made) - before)
        self.now += seconds
        self._send()

    def _send(self):
        if self._pipe and self.waiting and self._pipe.free_at <= self.now:
            self.waiting = self.waiting[self._pipe.write(self.waiting[:20_000], self.now) :]

    def wake(self):
        pass

    def write(self, data):
        self.reopen()
        self.received += data

    def reopen(self):
        if self.pulled:
            raise DisconnectedError("pulled")


class WatchedBus(VirtualBus):
    """Logs what reaches the devices."""

    def __init__(self, *sockets):
        super().__init__(*sockets)
        self.log = []
        self.handles = 0
        self.queues = []

    def transfers(self, device, endpoint, buffers):
        """`queues` holds those that were not freed."""
        transfers = super().transfers(device, endpoint, buffers)
        free = transfers.free
        transfers.free = lambda: (free(), self.queues.remove(transfers))
        self.queues.append(transfers)
        return transfers

    def open_device(self, device):
        handle = super().open_device(device)
        self.handles += 1
        return handle

    def close_device(self, handle):
        self.handles -= 1
        super().close_device(handle)

    def claim_interface(self, handle, intf):
        super().claim_interface(handle, intf)
        self.log.append("claim")

    def detach_kernel_driver(self, handle, intf):
        self.log.append("detach")
        super().detach_kernel_driver(handle, intf)

    def attach_kernel_driver(self, handle, intf):
        super().attach_kernel_driver(handle, intf)
        self.log.append("attach")

    def ctrl_transfer(self, handle, kind, request, value, index, data, timeout):
        if kind != 0x80:
            self.log.append((kind, request, value, index))
        return super().ctrl_transfer(handle, kind, request, value, index, data, timeout)


class SteppedPort(FtdiPort):
    def __init__(self, fpga, bus, url=URL):
        self.clock = fpga.clock
        super().__init__(url, bus)


def plug_in(**conditions):
    """An FPGA, and a bus with its board on it."""
    fpga = ScriptedFpga()
    return fpga, WatchedBus(Socket(fpga, **conditions))


def read_all(port):
    return b"".join(iter(lambda: port.read(0.05), b""))
