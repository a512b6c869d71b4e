"""What the handlers share: reading a body, and work that must stay off the server's loop."""

import asyncio
from collections.abc import Callable, Collection
from concurrent.futures import Executor
from typing import Any, TypeVar

from aiohttp import web

from biosoc_host.client import limits
from biosoc_host.daemon.fields import Fields
from biosoc_host.daemon.http.guards import RefusedError

T = TypeVar("T")


async def body_of(request: web.Request, known: Collection[str] | None = None) -> Fields:
    """The request's JSON object, which may only have the `known` fields. None allows any."""
    try:
        async with asyncio.timeout(limits.BODY_SECONDS):
            return Fields.parse(await request.read(), known)
    except TimeoutError:
        raise RefusedError(
            408, f"the request's body did not arrive within {limits.BODY_SECONDS:g} s"
        ) from None


async def run_in(executor: Executor, function: Callable[..., T], *arguments: Any) -> T:
    """Call `function` in a thread of `executor`."""
    return await asyncio.get_running_loop().run_in_executor(executor, function, *arguments)
