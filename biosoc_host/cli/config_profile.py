"""`biosoc config profile --from`: the options, and the account of what was matched."""

import textwrap
from pathlib import Path

import click

from biosoc_host.cli import options
from biosoc_host.cli.messages import say
from biosoc_host.register_maps.importing import import_map
from firmware_protocol.settings import SETTINGS

map_options = options.together(
    click.option(
        "--from",
        "source",
        type=options.FILE,
        help="Make the profile from a register map in SystemRDL or CSV.",
    ),
    click.option(
        "--match",
        "matches",
        metavar="FIELD=SETTING",
        multiple=True,
        help="Which of that map's fields is which setting, like pga=gain or ch_en=not_power_down. May be repeated.",
    ),
)


def profile_from(source: Path, matches: tuple[str, ...]) -> str:
    """The profile's text. Says on standard error what was not matched, and how to match it."""
    result = import_map(source, matches)
    lines = [
        f"matched {len(result.matched)} of {len(SETTINGS)} settings: {', '.join(result.matched) or 'none'}"
    ]
    if result.own:
        lines.append(f"not matched, and kept under their own names: {', '.join(result.own)}")
    if result.missing:
        lines.append(f"not found, so the chip is taken to lack them: {', '.join(result.missing)}")
        lines.append(
            "if one of them is in the map under another name, run this again with --match FIELD=SETTING"
        )
        if guesses := [f"{field}={name}" for name, field in result.missing.items() if field]:
            lines.append(f"by their names, perhaps: --match {','.join(guesses)}")
        if needed := [name for name in ("gain", "decimation") if name in result.missing]:
            lines.append(
                f"warning: no recording is possible without {' and '.join(needed)}: match or fix that"
            )
    for line in (*lines, *(f"warning: {note}" for note in result.notes)):
        say(textwrap.fill(line, 110, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False))
    return result.text
