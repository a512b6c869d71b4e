"""The client's end of the samples WebSocket."""

from collections.abc import Iterable, Iterator
from contextlib import AsyncExitStack
from dataclasses import replace

import aiohttp

from biosoc_host.client import limits, wire
from biosoc_host.client.background import background_loop
from biosoc_host.client.errors import DaemonError, error_for
from biosoc_host.client.tokens import LOOPBACK

# aiohttp does not hand over the body of a refused handshake, so the daemon's own sentences are out of reach.
_REFUSALS = {
    401: "the token is wrong: biosoc ctl url, on the daemon's machine, shows the right one",
    429: f"the daemon already has its {limits.CLIENTS} clients: close one",
    503: "the daemon has no stream just now: its status says why",
}


def receive_blocks(
    port: int, token: str, timeout: float, duration: float | None
) -> Iterator[wire.TimedBlock]:
    """Blocks that cover exactly `round(duration × rate)` rows, or go on for as long as the stream does."""
    end = None
    for block in join_lone_events(_blocks(port, token, timeout)):
        if duration is None:
            yield block
            continue
        if end is None:
            end = min([block.row, *(gap.row for gap in block.gaps)]) + round(duration * block.sample_rate)
        if block.end >= end:
            yield block.split(end)[0]
            return
        yield block


def join_lone_events(blocks: Iterable[wire.TimedBlock]) -> Iterator[wire.TimedBlock]:
    """Events that came without rows or gaps go with the next block, as in a device's stream."""
    waiting = None
    try:
        for block in blocks:
            joined = replace(block, events=waiting.events + block.events) if waiting else block
            waiting = None if len(joined.samples) or joined.gaps else joined
            if not waiting:
                yield joined
    except DaemonError:
        if waiting:  # No block will follow.
            yield waiting
        raise


def _blocks(port: int, token: str, timeout: float) -> Iterator[wire.TimedBlock]:
    stack, setup = AsyncExitStack(), None
    with background_loop("biosoc client") as run:
        try:
            socket = run(_connect(stack, port, token, timeout))
            while (message := run(socket.receive())).type in (
                aiohttp.WSMsgType.TEXT,
                aiohttp.WSMsgType.BINARY,
            ):
                if message.type is aiohttp.WSMsgType.TEXT:
                    fields = message.json()
                    setup = wire.decode_setup(fields) if fields["type"] == "setup" else setup
                elif setup is not None:
                    yield wire.decode_block(message.data, setup)
        finally:
            run(stack.aclose())
    reason = message.extra or "the connection to the daemon broke, or this program took nothing for too long"
    raise DaemonError(f"{reason}: call stream() again to carry on")


async def _connect(
    stack: AsyncExitStack, port: int, token: str, timeout: float
) -> aiohttp.ClientWebSocketResponse:
    session = await stack.enter_async_context(aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(timeout)))
    url, headers = f"ws://{LOOPBACK}:{port}/api/v1/samples", {"Authorization": f"Bearer {token}"}
    try:
        return await session.ws_connect(url, headers=headers, max_msg_size=0)
    except aiohttp.WSServerHandshakeError as error:
        foreign = f"what answers on port {port} is not a biosoc daemon: check the port"
        raise error_for(error.status, _REFUSALS.get(error.status, foreign)) from None
    except (aiohttp.ClientError, OSError) as error:
        raise DaemonError.unreachable(port, error) from None
