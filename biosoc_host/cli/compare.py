"""`biosoc compare`."""

import json
import logging
from collections.abc import Iterator
from contextlib import contextmanager

import click

from biosoc_host.cli import options
from biosoc_host.cli.progress import progress_bar
from biosoc_host.cli.tables import print_table
from biosoc_host.comparison.compare import Conditions, FrontEndResult, compare
from biosoc_host.comparison.fidelity import Excerpt
from biosoc_host.comparison.frontends import designs
from biosoc_host.comparison.related import measure_design
from firmware_protocol.quantities import parse_number
from firmware_protocol.text import printable

VOLTS = options.Parsed("volts", lambda value: parse_number(value, "V"))


@click.command("compare")
@click.argument("signal", required=False)
@click.option(
    "--channel", metavar="NAME", help="The channel to play, by label or number. Default: the first."
)
@click.option(
    "--hum", type=VOLTS, help="Common-mode hum, peak, like 500mV. Default: 1V with --mains, else none."
)
@click.option("--mains", type=options.HERTZ, help="The frequency of the hum: 50 or 60. Default: 50.")
@click.option("--offset", type=VOLTS, help="An electrode offset, like 200mV. Default: none.")
@click.option("--low-noise", is_flag=True, help="Use each front end's quietest mode, not its most frugal.")
@click.option("--duration", type=options.DURATION, help="How much to play, up to 2min. Default: 20s.")
@click.option(
    "--measure", is_flag=True, help="Play no signal: measure the related front ends against their papers."
)
@options.as_json
def command(
    signal: str | None,
    channel: str | None,
    hum: float | None,
    mains: float | None,
    offset: float | None,
    low_noise: bool,
    duration: float | None,
    measure: bool,
    as_json: bool,
) -> None:
    """Play a signal through five modelled front ends.

    SIGNAL is a recording (EDF, BDF, WFDB, CSV or one of ours), or ecg, eeg, emg or ep. One channel of it goes
    through this chip and the four related front ends, each at the highest gain that does not clip. The table
    gives their error, clipping and published power. All five are models; no hardware is involved.

    For example: biosoc compare ecg --hum 1V --offset 200mV
    """
    if measure:
        if (signal, channel, hum, mains, offset, duration) != (None,) * 6 or low_noise:
            raise click.UsageError("--measure plays no signal, and takes no option but --json")
        _measure(as_json)
        return
    if signal is None:
        raise click.UsageError("name a SIGNAL: a recording, or ecg, eeg, emg or ep")
    if hum is None:
        hum = 0.0 if mains is None else 1.0
    conditions = Conditions(50.0 if mains is None else mains, hum, offset or 0.0, low_noise)
    excerpt = Excerpt.load(signal, channel, 20.0 if duration is None else duration)
    with progress_bar("comparing") as progress, _quiet_acquisition():
        progress(0.0)
        outcomes = list(compare(excerpt, conditions, progress))
    (_dump if as_json else _tabulate)(excerpt, conditions, outcomes)


@contextmanager
def _quiet_acquisition() -> Iterator[None]:
    """Its advice is for someone with electrodes to check. Here the table tells what went wrong."""
    logger = logging.getLogger("biosoc_host.engine")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)


def _dump(excerpt: Excerpt, conditions: Conditions, outcomes: list[FrontEndResult]) -> None:
    played = {"signal": excerpt.signal, "channel": excerpt.label, "seconds": excerpt.seconds}
    judged = {"band": excerpt.band, "rms": excerpt.rms, **vars(conditions), "emulated": True}
    click.echo(json.dumps(played | judged | {"front_ends": [each._asdict() for each in outcomes]}, indent=2))


def _tabulate(excerpt: Excerpt, conditions: Conditions, outcomes: list[FrontEndResult]) -> None:
    low, high = excerpt.band
    hum = (
        f"{conditions.hum:g} V of common-mode hum at {conditions.mains:g} Hz" if conditions.hum else "no hum"
    )
    click.echo(
        printable(f"{excerpt.signal}, channel {excerpt.label}: {excerpt.seconds:g} s")
        + f", {1e6 * excerpt.rms:.1f} µVrms in {low:g}–{high:g} Hz\n"
        + f"with {hum} and {f'{1e3 * conditions.offset:g} mV of' if conditions.offset else 'no added'} offset\n"
    )
    rows = [("front end", "gain", "error µVrms", "of it hum", "clipped", "published power", "")]
    for each in outcomes:
        power = "none" if each.power is None else f"{1e3 * each.power:.4g} mW"
        clipped = f"{100 * each.clipped:.3g} %" if each.clipped else "no"
        humming = f"{1e6 * each.hum:.2f}" if conditions.hum and each.clipped < 1 else "-"
        rows.append(
            (each.name, f"{each.gain:g}", f"{1e6 * each.error:.2f}", humming, clipped, power, each.remark)
        )
    print_table(rows, right=range(1, 6))
    click.echo(
        "\nAll five are models made from their papers, not measurements. The error is all that differs from\n"
        "the signal: noise, hum, distortion, and what the filters do to it, such as a high-pass to slow waves."
    )


def _measure(as_json: bool) -> None:
    readings = [(design, reading) for design in designs().values() for reading in measure_design(design)]
    if as_json:
        entries = [
            {"front_end": design.name, **reading._asdict(), "agrees": reading.agrees}
            for design, reading in readings
        ]
        click.echo(json.dumps({"emulated": True, "readings": entries}, indent=2))
        return
    rows = [("front end", "figure", "measured", "published", "", "")]
    for design, reading in readings:
        expected = f"{reading.expected:z.2f}" if reading.published else f"({reading.expected:z.2f})"
        verdict = "agrees" if reading.agrees else "DIFFERS"
        rows.append(
            (design.name, reading.quantity, f"{reading.measured:z.2f}", expected, reading.unit, verdict)
        )
    print_table(rows, right=(2, 3))
    click.echo(
        "\nThese are models, so the figures are their parameters read back. Those in brackets are assumed."
    )
