"""What holds on every command: `~` is expanded, no repeated flag is dropped, and messages name flags."""

import os
import re
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import click
from click.core import ParameterSource

SELECTORS = frozenset(("--addresses", "--chips", "--channels", "--only"))
"""Flags whose value is a list. Given several times, they add up."""

_FLAGS = {"overwrite": "force", "calibrations": "calibration"}
"""Arguments whose flag has another name."""


def with_flags(message: str) -> str:
    """The library's message for the command line, with flags in place of the arguments that it names.

    The library writes those in backticks: `overwrite=True` becomes --force, `reconnect=...` becomes
    --reconnect, and `only="noise"` becomes --only noise.
    """

    def flag(match: re.Match[str]) -> str:
        name, value = _FLAGS.get(match[1], match[1]).replace("_", "-"), match[2].strip("\"'")
        return f"--{name}" if value in ("True", "...") else f"--{name} {value}"

    return re.sub(r"`([a-z_]+)=([^`\n]+)`", flag, message)


@cache
def with_conventions(command: click.Command) -> click.Command:
    """Adapt the parameters of `command` and its subcommands, once. Their functions need not know."""
    for parameter in command.params:
        if isinstance(parameter.type, click.Path):
            parameter.type = _HomePath(parameter.type)
        if isinstance(parameter, click.Option) and not (parameter.multiple or parameter.is_flag):
            # click keeps only the last value, unless it is told to collect them all.
            parameter.multiple = True
            if (default := parameter.to_info_dict()["default"]) is not None:
                parameter.default = (default,)
            parameter.callback = partial(_combine, parameter.callback)
    for subcommand in getattr(command, "commands", {}).values():
        with_conventions(subcommand)
    return command


class _HomePath(click.Path):
    """A path in which `~` is expanded. No shell does that in `--out=~/x`, in quotes, or on Windows."""

    def __init__(self, original: click.Path) -> None:
        vars(self).update(vars(original))

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        # Path.expanduser would raise for a name like ~draft.h5.
        return super().convert(os.path.expanduser(value), param, ctx)  # noqa: PTH111


def _combine(
    callback: Callable[..., Any] | None, ctx: click.Context, option: click.Parameter, values: tuple[Any, ...]
) -> Any:
    """The one value that the command gets, or None."""
    value = values[0] if values else None
    if any(other != value for other in values):
        if SELECTORS.isdisjoint(option.opts):
            raise _conflict(ctx, option)
        value = _added_up(values)
    # A group and its subcommand can have the same flag, as in `ctl --port 1 status --port 2`.
    typed = ctx.get_parameter_source(str(option.name)) is ParameterSource.COMMANDLINE
    if typed and ctx.meta.setdefault(f"{__name__}.{option.name}", value) != value:
        raise _conflict(ctx, option)
    return callback(ctx, option, value) if callback else value


def _added_up(values: tuple[Any, ...]) -> Any:
    if isinstance(values[0], str):
        return ",".join(values)
    items = list(dict.fromkeys(item for value in values for item in value))
    return type(values[0])(sorted(items) if isinstance(items[0], int) else items)


def _conflict(ctx: click.Context, option: click.Parameter) -> click.UsageError:
    flag = next(name for name in option.opts if name.startswith("--"))
    return click.UsageError(f"{flag} is given more than once, with different values: keep one", ctx)
