"""The daemon under a crowd of clients."""

import asyncio
import itertools
import random
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import AbstractAsyncContextManager, contextmanager
from pathlib import Path

import aiohttp
import numpy as np

import biosoc_host as biosoc
from biosoc_host.client import limits
from firmware_protocol.dataport import CHANNELS, ramp
from tools.benchmarks.measuring import Result, tree_memory
from tools.daemons import Daemon, run_daemon

CHIPS, RATE = 16, 8000
VIEWERS, VISITORS = 10, 3
_LANES = 30
"""What fits on a desktop screen."""
_LEAST_FRAME_RATE = 5
_WARM_UP_SECONDS = 2 * limits.BACKLOG_SECONDS
"""By then the queue of the client that never reads is full."""
_ROWS_AT_ONCE = 50_000


class Crowd:
    """Viewers of the live page, a client that never reads, and visitors that come and go."""

    def __init__(self, daemon: Daemon, session: aiohttp.ClientSession) -> None:
        self._daemon, self._session = daemon, session
        self._stream = daemon.client.status()["stream"]
        self._random = random.Random(0)
        self.frames: Counter[int] = Counter()
        self.visits = 0

    def _connect(self, path: str) -> AbstractAsyncContextManager[aiohttp.ClientWebSocketResponse]:
        url = f"ws://127.0.0.1:{self._daemon.port}{path}"
        return self._session.ws_connect(url, max_msg_size=0)

    def _view(self, number: int) -> dict[str, object]:
        """As the page asks for it, with both filters on. Each viewer has other channels."""
        picture = {"page": number % 5, "count": _LANES, "selected": 0, "seconds": 5, "bins": 1200}
        return {"id": 1, "stream": self._stream, "highpass": 0.5, "lowpass": 0, "mains": 50} | picture

    async def view(self, number: int) -> None:
        async with self._connect("/live") as socket:
            await socket.send_json(self._view(number))
            async for message in socket:
                self.frames[number] += message.type is aiohttp.WSMsgType.BINARY
        raise RuntimeError("the daemon dropped a viewer")

    async def never_read(self) -> None:
        """aiohttp stops reading once its own small buffer is full. The daemon drops us, so we come again."""
        while True:
            async with self._connect("/api/v1/samples"):
                await asyncio.sleep(limits.STALL_SECONDS)

    async def come_and_go(self) -> None:
        for path in itertools.cycle(("/api/v1/samples", "/live")):
            await asyncio.sleep(self._random.uniform(0, 2))
            leaving = time.monotonic() + self._random.uniform(0, 1)
            async with self._connect(path) as socket:
                await socket.send_json(self._view(self.visits))
                while time.monotonic() < leaving:
                    await socket.receive()
            self.visits += 1


async def _record_in_a_crowd(daemon: Daemon, seconds: float) -> tuple[Crowd, list[int]]:
    """Also returns the memory of the daemon's processes, twice a second."""
    headers, memory = {"Authorization": f"Bearer {daemon.token}"}, []
    async with aiohttp.ClientSession(headers=headers) as session, asyncio.TaskGroup() as group:
        crowd = Crowd(daemon, session)
        clients = [*map(crowd.view, range(VIEWERS)), crowd.never_read()]
        clients += [crowd.come_and_go() for _ in range(VISITORS)]
        tasks = [group.create_task(client) for client in clients]
        await asyncio.to_thread(daemon.client.start, "run", duration=seconds)
        while (await asyncio.to_thread(daemon.client.status))["recording"]["state"] == "recording":
            memory.append(tree_memory(daemon.process.pid))
            await asyncio.sleep(0.5)
        for task in tasks:
            task.cancel()
    return crowd, memory


def _wrong_samples(path: Path, first_row: int, rows: int) -> int:
    """Missing ones count too."""
    with biosoc.open(path) as recording:
        starts = range(0, recording.rows, _ROWS_AT_ONCE)
        pieces = (recording.read_counts(row, min(row + _ROWS_AT_ONCE, recording.rows)) for row in starts)
        return abs(rows - recording.rows) * CHIPS * CHANNELS + sum(
            int((counts != ramp(range(CHIPS), first_row + row, len(counts))).sum())
            for row, counts in zip(starts, pieces, strict=True)
        )


@contextmanager
def _streaming(device: str, rate: int) -> Iterator[Daemon]:
    with (
        tempfile.TemporaryDirectory() as home,
        run_daemon(Path(home), "--device", device, "--rate", str(rate)) as daemon,
    ):
        daemon.wait_for("streaming")
        yield daemon


def measure(seconds: float) -> Iterator[Result]:
    seconds = max(seconds, 3 * _WARM_UP_SECONDS)
    with _streaming(f"emu:chips={CHIPS},signal=ramp", RATE) as daemon:
        crowd, memory = asyncio.run(_record_in_a_crowd(daemon, seconds))
        first_row = daemon.client.status()["recording"]["first_row"]
        daemon.process.terminate()
        daemon.process.wait()
        wrong = _wrong_samples(daemon.folder / "run.h5", first_row, round(seconds * RATE))
        with biosoc.open(daemon.folder / "run.h5") as recording:
            causes = "".join(f", {cause}" for cause in {gap.cause for gap in recording.gaps})
    name = f"daemon, {CHIPS} chips at {RATE / 1000:g} kHz"
    clients = f"{VIEWERS} viewers, one client that never reads and {crowd.visits} short visits"
    figure = f"{wrong} samples lost or wrong{causes}"
    yield Result(f"{name} for {seconds:g} s with {clients}", figure, "0", not wrong)

    # Peaks, because the queue of the client that never reads fills anew each time that it is dropped.
    settled = memory[round(len(memory) * _WARM_UP_SECONDS / seconds) :]
    early, late = (max(half) / 1e6 for half in np.array_split(settled, 2))
    figure = f"at most {early:.0f} MB in the first half, {late:.0f} MB in the second"
    yield Result(f"{name}, memory", figure, "the same within 10 %", late <= 1.1 * early)

    slowest = min(crowd.frames[number] for number in range(VIEWERS)) / seconds
    figure, target = f"{slowest:.1f} pictures a second", f"{_LEAST_FRAME_RATE} or more"
    yield Result(f"{name}, the slowest viewer", figure, target, slowest >= _LEAST_FRAME_RATE)
