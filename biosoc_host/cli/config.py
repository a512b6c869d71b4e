"""`biosoc config`."""

import json
from importlib import resources
from pathlib import Path

import click

from biosoc_host import electrodes
from biosoc_host.cli import options
from biosoc_host.cli.config_profile import map_options, profile_from
from biosoc_host.cli.messages import say
from biosoc_host.errors import InputError
from biosoc_host.files import new_file
from firmware_protocol.dataport import CHANNELS
from firmware_protocol.profile import default_profile
from firmware_protocol.quantities import format_indices
from firmware_protocol.text import either

EXAMPLES = {
    "ecg": "a nine-channel ECG in low power",
    "eeg": "a 100-electrode EEG on ten chips",
    "emg": "surface EMG of four muscles",
    "ep": "evoked potentials, with triggers",
    "profile": "the built-in chip profile, to correct and pass with --profile",
}


@click.command("config")
@click.argument("name", type=click.Choice(list(EXAMPLES), case_sensitive=False), required=False)
@click.argument("out", type=options.FILE, required=False)
@click.option(
    "--montage",
    "cap",
    type=options.Parsed("name", electrodes.cap_name),
    help=f"Label the channels as a standard cap does: {', '.join(electrodes.CAPS)}.",
)
@map_options
@options.force
def command(
    name: str | None,
    out: Path | None,
    cap: str | None,
    source: Path | None,
    matches: tuple[str, ...],
    force: bool,
) -> None:
    """Write out an example configuration, or the chip profile.

    Without OUT it goes to standard output. Without a name, the examples are listed.
    """
    if cap and name not in (fitting := ["ecg"] if cap == "12-lead" else ["eeg", "ep"]):
        raise InputError(
            f"{cap} is for {either(fitting)}: write `biosoc config {fitting[0]} --montage {cap}`"
        )
    if (source or matches) and not (source and name == "profile"):
        raise InputError("a register map makes a profile: write `biosoc config profile OUT.toml --from MAP`")
    if name is None:
        click.echo("\n".join(f"{example:8} {meaning}" for example, meaning in EXAMPLES.items()))
    elif out is None:
        click.echo(profile_from(source, matches) if source else _text(name, cap), nl=False)
    else:
        with new_file(out, force) as temporary:
            temporary.write_text(
                profile_from(source, matches) if source else _text(name, cap), encoding="utf-8"
            )
        say(f"wrote {out}: use it with --{'profile' if name == 'profile' else 'config'}")


def _text(name: str, cap: str | None) -> str:
    if cap:
        return _cap_configuration(name, cap)
    if name == "profile":
        return default_profile().text
    return (resources.files("biosoc_host.driver") / "examples" / f"{name}.toml").read_text(encoding="utf-8")


def _cap_configuration(preset: str, cap: str) -> str:
    labels = electrodes.CAPS[cap]
    chips = [labels[first : first + CHANNELS] for first in range(0, len(labels), CHANNELS)]
    montage = 'montage = "12-lead"' if cap == "12-lead" else '# montage = "average"'
    tables = [
        f"# The {len(labels)} electrodes of {cap}. Wire them in this order, or change the order here.",
        f'preset = "{preset}"\naddresses = "{format_indices(range(len(chips)))}"',
        f"# What exports and plots show by default. The electrodes are stored as they are.\n{montage}",
        *(f"[chip.{chip}]\nlabels = {json.dumps(own)}" for chip, own in enumerate(chips)),
    ]
    if unused := range(len(chips[-1]), CHANNELS):
        tables.append(f"[chip.{len(chips) - 1}.channel.{format_indices(unused)}]\npower_down = true")
    return "\n\n".join(tables) + "\n"
