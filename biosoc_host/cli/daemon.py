"""biosoc daemon"""

import logging
import math
import sys
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from importlib import resources
from pathlib import Path
from typing import Any

import click

from biosoc_host.addresses import choose_address
from biosoc_host.cli import connecting, options
from biosoc_host.cli.ctl import MOMENT
from biosoc_host.client.tokens import DEFAULT_PORT, LOOPBACK
from biosoc_host.daemon.folder import Folder, file_name
from biosoc_host.daemon.policy import Policy, StartOptions
from biosoc_host.daemon.station import Station, StreamService
from biosoc_host.device.device import Device
from biosoc_host.driver.configuration import Configuration
from biosoc_host.driver.planning import Plan
from biosoc_host.driver.presets import DEFAULT_PRESET, preset_name
from biosoc_host.extras import require
from biosoc_host.files import load_profile
from biosoc_host.interrupts import on_signals
from biosoc_host.lsl import outlets as lsl
from biosoc_host.lsl.markers import follow
from biosoc_host.storage.split import Split
from firmware_protocol.dataport import MAX_CHIPS

log = logging.getLogger(__name__)


def _print_unit(context: click.Context, _parameter: click.Parameter, wanted: bool) -> None:
    if wanted:
        unit = (resources.files("biosoc_host.daemon") / "biosoc.service").read_text(encoding="utf-8")
        python = sys.executable.replace("%", "%%")
        click.echo(unit.replace("ExecStart=biosoc", f'ExecStart="{python}" -m biosoc_host'), nl=False)
        context.exit()


@click.command("daemon")
@options.connection
@options.settings
@click.option(
    "--dir",
    "folder",
    type=click.Path(file_okay=False, path_type=Path),
    required=True,
    help="The folder for recordings.",
)
@click.option(
    "--pre-trigger",
    type=options.DURATION,
    default="0s",
    help="Begin each recording this much earlier, like 5s.",
)
@click.option(
    "--duration",
    type=options.DURATION,
    help="End each recording after this long. Default: when it is stopped.",
)
@click.option(
    "--split",
    type=options.Parsed("limit", Split.parse),
    help="Begin a new part after this much, like 1h or 2GB.",
)
@click.option(
    "--on-trigger",
    type=click.IntRange(0),
    metavar="INPUT",
    help="Start a recording when this trigger input rises.",
)
@click.option(
    "--record", "name", metavar="NAME", help="Start the recording NAME.h5 as soon as the device streams."
)
@click.option("--at", type=MOMENT, help="Start a recording at this time, like 22:00 or '2026-03-01 22:00'.")
@click.option(
    "--resume", is_flag=True, help="Go on with a recording that a crash or a power cut interrupted."
)
@click.option("--markers-from", metavar="NAME", help="Store the markers of this LSL stream.")
@click.option("--open", "show_page", is_flag=True, help="Open the live page in a browser.")
@click.option("--lsl", "with_lsl", is_flag=True, help="Publish samples and markers on LSL.")
@click.option(
    "--port",
    type=click.IntRange(0, 65535),
    metavar="N",
    default=DEFAULT_PORT,
    help=f"0 takes a free one. Default: {DEFAULT_PORT}.",
)
@click.option(
    "--host",
    default=LOOPBACK,
    metavar="ADDRESS",
    help="Listen here too, unencrypted. An SSH tunnel is safer.",
)
@click.option(
    "--allow-host",
    "names",
    multiple=True,
    metavar="NAME",
    help="A host name that clients may use. May be repeated.",
)
@click.option(
    "--print-unit",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_print_unit,
    help="Print a systemd unit, and exit.",
)
def command(
    folder: Path,
    name: str | None,
    at: float | None,
    markers_from: str | None,
    show_page: bool,
    with_lsl: bool,
    port: int,
    host: str,
    names: tuple[str, ...],
    **flags: Any,
) -> None:
    """Stream continuously, with a live page and remote control.

    It records when `biosoc ctl`, the page, a script or a trigger asks it to, and waits for a device that is
    absent. `biosoc ctl url` prints the page's address. Ctrl-C or SIGTERM closes the file and ends it.
    """
    require("aiohttp", "daemon")
    require("tomli_w", "daemon")
    from biosoc_host.daemon.http.server import serve

    if with_lsl or markers_from is not None:
        lsl.require_lsl()
    first = (
        None
        if name is None and at is None
        else StartOptions(None if name is None else file_name(name), at=at)
    )
    policy = Policy(
        **{key: flags.pop(key) for key in ("duration", "pre_trigger", "split", "on_trigger", "resume")},
        first_recording=first,
    )
    station = _station(Folder(folder), policy, **flags)
    with on_signals(station.stop), serve(station, port, host, names) as server:
        port = server.port
        hint = "biosoc ctl url" + f" --port {port}" * (port != DEFAULT_PORT)
        log.info("listening on http://%s:%d/; `%s` prints the live page's link", LOOPBACK, port, hint)
        if host not in (LOOPBACK, "localhost", "::1"):
            log.warning("also listening on %s, where the token and the signals travel unencrypted", host)
        services: list[StreamService] = []
        if with_lsl:
            services.append(partial(lsl.publish, suffix=f"-{port}"))
        if markers_from is not None:
            services.append(partial(follow, name=markers_from))
        if show_page:
            server.open_browser()
        station.run(services)


def _station(
    folder: Folder,
    policy: Policy,
    device: str | None,
    config: Path | None,
    profile: Path | None,
    addresses: tuple[int, ...] | None,
    **settings: Any,
) -> Station:
    configuration = Configuration.load(config)
    address = choose_address(device, configuration.device)
    preset = (
        None
        if settings["keep"]
        else preset_name(settings["preset"] or configuration.preset or DEFAULT_PRESET)
    )
    # What can be checked without a device is checked now, not when one arrives hours later.
    plan = Plan(load_profile(profile or configuration.profile), range(MAX_CHIPS))
    plan.add_configuration(configuration, range(MAX_CHIPS))
    plan.add({name: settings[name] for name in ("gain", "dc_suppression")})
    plan.check()

    def open_device() -> Device:
        with ExitStack() as undo:
            opened = undo.enter_context(
                connecting.connect(address, configuration, profile, addresses, math.inf)
            )
            connecting.configure(opened, replace(configuration, metadata={}), **settings)
            undo.pop_all()
        return opened

    return Station(address, open_device, preset, folder, policy, configuration.metadata)
