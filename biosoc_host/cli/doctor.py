"""biosoc doctor"""

import json
from pathlib import Path

import click

from biosoc_host.cli import options
from biosoc_host.doctor.checks import examine
from biosoc_host.driver.configuration import Configuration
from biosoc_host.errors import DeviceError
from biosoc_host.files import load_profile
from firmware_protocol.text import printable

_COLOURS = {"ok": "green", "warning": "yellow", "failed": "red"}


@click.command("doctor")
@options.connection
@click.option(
    "--dir",
    "folder",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    default=".",
    help="The folder whose disk to test. Default: this one.",
)
@options.as_json
def command(
    device: str | None,
    config: Path | None,
    profile: Path | None,
    addresses: tuple[int, ...] | None,
    folder: Path,
    as_json: bool,
) -> None:
    """Find what keeps a device from working.

    It checks libusb, the device, permissions, the EEPROM, the bridge, the link, the chips, their registers,
    a short stream, each bus clock on both edges, and the disk, and names the remedy for the first that
    fails. The chips get test patterns, so connect no person. Their settings are restored, and their
    outputs are not touched.
    """
    configured = Configuration.load(config)
    chip_profile = load_profile(profile or configured.profile)
    findings = []
    for finding in examine(
        device or configured.device, chip_profile, addresses or configured.addresses, folder.absolute()
    ):
        findings.append(finding)
        if not as_json:
            verdict = click.style(f"{finding.verdict:<8}", fg=_COLOURS[finding.verdict])
            click.echo(f"{verdict} {finding.check:<12} {printable(finding.detail)}")
    if as_json:
        click.echo(json.dumps([finding._asdict() for finding in findings], indent=2))
    if findings[-1].verdict == "failed":
        raise DeviceError(f"the {findings[-1].check} check failed: fix that, then run biosoc doctor again")
