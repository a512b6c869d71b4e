"""The `Decoder` on clean, damaged and hostile streams, and the path of bridge recordings."""

import time
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from biosoc_host.captures.declared import DeclaredSettings
from biosoc_host.model import Setup
from firmware_protocol import Decoder, dataport, messages
from firmware_protocol.dataport import CHANNELS, MAX_CHIPS, PACKET_BYTES
from firmware_protocol.link import FrameParser, encode_frame
from firmware_protocol.messages import Kind, Status
from firmware_protocol.profile import default_profile
from firmware_protocol.stamped import StampedDecoder
from tools.benchmarks.decoder.hostile import hostile_streams
from tools.benchmarks.measuring import Result

CHIPS = range(MAX_CHIPS)
FEED_BYTES = 1 << 20
COPY_BYTES = 64 * 10**6
FULL_RATE = MAX_CHIPS * 50_000 * PACKET_BYTES
PACKETS_PER_FAULT = 1000
HOSTILE_BYTES = 10**6


def capture(rows: int) -> bytes:
    """160 channels of slow signals, plus noise of 60 counts rms."""
    random, columns = np.random.default_rng(0), CHANNELS * MAX_CHIPS
    turns = np.arange(rows, dtype=np.float32)[:, None] * random.uniform(1e-5, 1e-3, columns).astype(
        np.float32
    )
    samples = 20_000 * np.sin(2 * np.pi * turns) + 60 * random.standard_normal((rows, columns), np.float32)
    return dataport.to_bytes(dataport.pack(CHIPS, np.arange(rows), samples.round(), dac=2048))


def damaged(data: bytes) -> bytes:
    """Lost, inserted and repeated bytes, lost packets and flipped header bits, in turn."""
    random, size = np.random.default_rng(1), PACKETS_PER_FAULT * PACKET_BYTES
    pieces = []
    for number, start in enumerate(range(0, len(data), size)):
        piece = bytearray(data[start : start + size])
        at, count = int(random.integers(len(piece) - PACKET_BYTES)), int(random.integers(1, 9))
        header = at - at % PACKET_BYTES
        match number % 5:
            case 0:
                del piece[at : at + count]
            case 1:
                piece[at:at] = random.bytes(count)
            case 2:
                piece[at:at] = piece[at : at + count]
            case 3:
                del piece[header : header + PACKET_BYTES]
            case 4:
                piece[header + count % 4] ^= 1 << count - 1
        pieces.append(piece)
    return b"".join(pieces)


def _cpu_time(function: Callable[[], object], repeats: int) -> float:
    """The least processor time of several runs, in seconds."""
    times = []
    for _ in range(repeats):
        started = time.process_time()
        function()
        times.append(time.process_time() - started)
    return max(min(times), 1e-9)


def _feeds(data: bytes | memoryview, size: int = FEED_BYTES) -> list[bytes | memoryview]:
    return [data[at : at + size] for at in range(0, len(data), size)]


def _decode(feeds: list[bytes | memoryview]) -> None:
    decoder = Decoder(CHIPS)
    for feed in feeds:
        decoder.feed(feed)
    decoder.flush()


def _textbook(feeds: list[bytes | memoryview]) -> None:
    """Slices 16-bit columns, and checks the markers. It is spared packets that are cut in two."""
    for feed in feeds:
        words = np.frombuffer(feed, ">u2").reshape(-1, PACKET_BYTES // 2)
        if not (words[:, 0] >> 4 == dataport.MARKER).all():
            raise ValueError("a packet has no marker")
        samples = words[:, 2::2].astype(np.int32) << 4 | words[:, 3::2] >> 12
        np.where(samples >= dataport.FULL_SCALE, samples - 2 * dataport.FULL_SCALE, samples)
        (words[:, 3::2] & dataport.DAC_MASK).astype(np.uint16)


def _clean(data: bytes) -> Iterator[Result]:
    source = np.frombuffer(data, np.uint8)
    runs = (
        partial(np.copyto, np.ones_like(source), source),
        partial(_decode, _feeds(data)),
        partial(_decode, _feeds(memoryview(bytearray(data)))),
        partial(_textbook, _feeds(data, FEED_BYTES - FEED_BYTES % PACKET_BYTES)),
    )
    # In turns, so that a busy moment does not fall on one of them alone.
    times = [[_cpu_time(run, 2) for run in runs] for _ in range(5)]
    copy, decoder, view, textbook = np.min(times, axis=0).tolist()
    for name, taken in ("bytes", decoder), ("a memoryview", view):
        figure = f"{copy / taken:.2f} ({len(data) / taken / 1e9:.2f} GB/s)"
        yield Result(
            f"Decoder on {name} against a 64 MB memory copy", figure, "0.25 or more", copy / taken >= 0.25
        )
    ratio = textbook / decoder
    yield Result("Decoder against textbook NumPy", f"{ratio:.1f} times", "3 times or more", ratio >= 3)


def _hostile() -> Iterator[Result]:
    speeds = {
        name: len(data) / _cpu_time(partial(_decode, _feeds(data)), 2) / 1e6
        for name, data in hostile_streams(HOSTILE_BYTES)
    }
    worst = min(speeds, key=speeds.__getitem__)
    name = f"Decoder on the slowest of {len(speeds)} hostile streams"
    yield Result(name, f"{speeds[worst]:.1f} MB/s ({worst})", "5 MB/s or more", speeds[worst] >= 5)


def _link_reads(chips: int, rows: int, records_per_frame: int, frames_per_read: int) -> list[bytes]:
    """What the host reads from a bridge whose chips send noise."""
    samples = np.random.default_rng(3).integers(-1000, 1000, (rows, CHANNELS * chips))
    packets = dataport.pack(range(chips), np.arange(rows), samples).reshape(rows * chips, -1)
    records = np.column_stack([np.arange(rows, dtype=np.uint32).repeat(chips), packets])
    frames = []
    for sequence, first in enumerate(range(0, len(records), records_per_frame)):
        body = records[first : first + records_per_frame]
        status = Status(*messages.VERSION, 1, 0, 0, 0, int(body[-1, 0]), 0, 0, 0, 0)
        frames.append(
            encode_frame(Kind.DATA, sequence, messages.STATUS.pack(*status) + dataport.to_bytes(body))
        )
    return [b"".join(frames[at : at + frames_per_read]) for at in range(0, len(frames), frames_per_read)]


def _decode_link(reads: list[bytes], setup: Setup, rows: int) -> None:
    parser, decoder, complete = FrameParser(messages.MAX_BRIDGE_PAYLOAD), StampedDecoder(setup.chips), 0
    for data in reads:
        for decoded in decoder.feed([Status.split(frame.payload) for frame in parser.feed(data)]):
            block = setup.block_of(decoded)
            complete += 0 if block.gaps else len(block.samples)
    if complete != rows:
        raise RuntimeError(f"only {complete} of {rows} rows were decoded")


def _link() -> Iterator[Result]:
    for name, chips, rate, records_per_frame, frames_per_read in (
        ("3 chips at 50 kHz, read every 0.1 s", 3, 50_000, messages.MAX_RECORDS, 44),
        ("3 chips at 50 kHz, read every millisecond", 3, 50_000, 150, 1),
        ("1 chip at 1 kHz, row by row", 1, 1000, 1, 1),
    ):
        setup = DeclaredSettings(default_profile(), flags={"rate": rate, "gain": 80}).setup(
            range(chips), name
        )
        reads = _link_reads(chips, 2 * rate, records_per_frame, frames_per_read)
        seconds = _cpu_time(partial(_decode_link, reads, setup, 2 * rate), 5)
        figure = f"{50 * seconds:.2f} % of a core ({sum(map(len, reads)) / seconds / 1e6:.0f} MB/s)"
        yield Result(f"Link bytes to Block, {name}", figure, "under 4 %", seconds / 2 < 0.04)


def measure(seconds: float) -> Iterator[Result]:
    """All figures of the two decoders. They take as long as they need, whatever `seconds` is."""
    data = capture(COPY_BYTES // PACKET_BYTES // MAX_CHIPS)
    yield from _link()
    yield from _clean(data)
    speed = len(data) / _cpu_time(partial(_decode, _feeds(damaged(data))), 3)
    target = f"over {2 * FULL_RATE / 1e6:g} MB/s"
    yield Result(
        "Decoder with a fault per 1,000 packets", f"{speed / 1e6:.0f} MB/s", target, speed > 2 * FULL_RATE
    )
    yield from _hostile()
