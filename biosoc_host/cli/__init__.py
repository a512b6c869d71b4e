"""The `biosoc` command. Each subcommand is imported only when it runs, so that help comes quickly."""

import importlib
from typing import Any

import click

from biosoc_host.cli.console import broken_pipes
from biosoc_host.cli.conventions import with_conventions
from biosoc_host.version import __version__

COMMANDS = {
    "record": "Record from a device into an HDF5 file.",
    "contact": "Show each electrode's offset, drift, hum and noise.",
    "decode": "Turn a capture of the dataport into a recording.",
    "info": "Describe a recording: rate, length, channels, gaps, clipping and events.",
    "verify": "Check a recording for damage, and name the rows affected.",
    "recover": "Repair a recording that a crash left open.",
    "export": "Write a recording as BDF, EDF, NWB or CSV.",
    "plot": "Draw a recording's traces and spectra, with gaps, clipping and events.",
    "view": "Look at a recording in a browser.",
    "hrv": "Give the heart rate and its variability, for the whole and between markers.",
    "average": "Average the epochs around an event, as a plot or CSV.",
    "bids": "Add a recording to a BIDS dataset.",
    "config": "Write out an example configuration, or the chip profile.",
    "regs": "Read, write and test the chips' registers.",
    "devices": "List the attached FTDI devices, each with its address.",
    "doctor": "Find what keeps a device from working.",
    "calibrate": "Find each channel's best CMRR trim or DAC value.",
    "characterize": "Measure the chips and write a report.",
    "sweep": "Step one or two fields through their values, and measure at each.",
    "compare": "Play a signal through five modelled front ends.",
    "daemon": "Stream continuously, with a live page and remote control.",
    "ctl": "Control a running daemon.",
}


class _Commands(click.Group):
    def main(self, *args: Any, **kwargs: Any) -> Any:
        # On Windows, click would replace a word such as Fp* or %PATH%, quoted or not, by files or a variable.
        return super().main(*args, **{"windows_expand_args": False, **kwargs})

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        with broken_pipes():  # --help and --version print here.
            return super().parse_args(ctx, args)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        return with_conventions(importlib.import_module(f"{__name__}.{cmd_name}").command)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(COMMANDS.items()))

    def invoke(self, ctx: click.Context) -> Any:
        from biosoc_host.cli.messages import reporting

        with reporting():
            return super().invoke(ctx)


@click.group("biosoc", cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="biosoc")
def main() -> None:
    """Drive and record a ten-channel ECG/EEG/EMG chip, or its emulator.

    Try it without hardware: biosoc record demo.h5 -d emu --duration 10s

    Research software, not a medical device. Connect a person only through proper isolation.
    """
