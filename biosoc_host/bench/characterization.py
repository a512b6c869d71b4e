"""The paper's measurements, one after the other."""

import logging
from collections.abc import Callable, Iterable
from datetime import datetime
from typing import NamedTuple

from biosoc_host.bench.experiments import converter, dc, gain, noise, registers, rejection
from biosoc_host.bench.findings import Figure, Findings, Quantity, ReportSection
from biosoc_host.bench.report import report_folder, write_report
from biosoc_host.bench.rig import Progress, Rig, generators_for, on_bench
from biosoc_host.bench.stimulus import Generator
from biosoc_host.device.device import Device
from biosoc_host.errors import DeviceError, DisconnectedError, InputError
from biosoc_host.files import PathLike
from firmware_protocol.profile import Profile
from firmware_protocol.quantities import format_duration
from firmware_protocol.text import either, plain_name, shown, suggest

log = logging.getLogger(__name__)


class Experiment(NamedTuple):
    """One part of a characterisation."""

    run: Callable[[Rig], ReportSection]
    seconds: float
    """About how much signal it takes."""
    dc_coupled: bool = False
    """True if the external high-pass would falsify it."""
    needs: tuple[str, ...] = ()
    """The settings that it must be able to change."""


EXPERIMENTS = {
    "registers": Experiment(registers.registers, 1),
    "gain": Experiment(gain.gain, 5),
    "decimation": Experiment(gain.decimation, 5, needs=("decimation",)),
    "offset": Experiment(dc.offset, 6, dc_coupled=True),
    "cmrr": Experiment(rejection.cmrr, 17, needs=("cmrr_trim",)),
    "suppression": Experiment(dc.suppression, dc.STEP_SECONDS, dc_coupled=True, needs=("dac_source",)),
    "noise": Experiment(noise.noise, noise.SECONDS, dc_coupled=True),
    "sndr": Experiment(converter.converter, converter.SECONDS, dc_coupled=True),
    "crosstalk": Experiment(rejection.crosstalk, 7),
}


def parse_experiments(names: str | Iterable[str]) -> list[str]:
    """Known names in running order, from a list or from text like "noise,cmrr"."""
    wanted = {plain_name(name) for name in (names.split(",") if isinstance(names, str) else names)} - {""}
    if unknown := sorted(wanted - EXPERIMENTS.keys()):
        raise InputError(f"there is no experiment {shown(unknown[0])}: {suggest(unknown[0], EXPERIMENTS)}")
    if not wanted:
        raise InputError(f"no experiment is named: choose from {either(EXPERIMENTS)}")
    return [name for name in EXPERIMENTS if name in wanted]


def characterize(
    device: Device,
    out: PathLike,
    *,
    only: str | Iterable[str] | None = None,
    generator: Generator | None = None,
    progress: Progress | None = None,
    overwrite: bool = False,
) -> Findings:
    """Measure the chips, write report.html and results.json, and then return the findings.

    A figure that fails raises nothing. An experiment that needs a setting which the chip lacks is left out, or
    refused if `only` names it.

    Args:
        device: A device that is not streaming. It gets its old settings back.
        out: The folder for the two files.
        only: The names of the experiments to run, like `["gain", "noise"]`. None runs all.
        generator: An object with `apply(stimulus)` and `release()` that applies the test signals. With None, the
            emulator applies them itself, and on hardware the user is asked to.
        progress: Called with the share that is done, from 0 to 1.
        overwrite: Whether an earlier report may be replaced.
    """
    names = _possible(device.profile) if only is None else parse_experiments(only)
    for name in names:
        device.profile.require(f"the {name} experiment", *EXPERIMENTS[name].needs)
    with report_folder(out, overwrite) as folder:
        findings = _measure(device, names, generators_for(device, generator), progress)
        write_report(findings, folder, overwrite)
    return findings


def _possible(profile: Profile) -> list[str]:
    names = []
    for name, experiment in EXPERIMENTS.items():
        try:
            profile.require(f"the {name} experiment", *experiment.needs)
            names.append(name)
        except InputError as error:
            log.warning("%s, so it is left out", error)
    return names


def _measure(
    device: Device, names: list[str], generators: list[Generator], progress: Progress | None
) -> Findings:
    total = sum(EXPERIMENTS[name].seconds for name in names)
    log.info("on hardware this takes about %s, plus the time to change signals", format_duration(total))
    started, done = datetime.now().astimezone(), 0.0
    sections: dict[str, ReportSection] = {}
    with on_bench(device, generators) as rig:
        if any(EXPERIMENTS[name].dc_coupled for name in names):
            _refuse_high_pass(rig)
        for name in names:
            seconds = EXPERIMENTS[name].seconds
            log.info("%d of %d: %s", len(sections) + 1, len(names), name)
            rig.track(progress, seconds, (done / total, (done + seconds) / total))
            sections[name] = _run(name, rig)
            rig.finish()
            done += seconds
        bench_seconds = rig.seconds
    return Findings(
        device=device.address,
        emulated=device.emulated,
        profile=device.profile.name,
        channels=rig.channels,
        started=started,
        bench_seconds=bench_seconds,
        stimuli=rig.stimuli,
        sections=sections,
        substitutions=tuple(rig.substitutions),
        left_out=tuple(name for name in EXPERIMENTS if name not in names),
    )


def _refuse_high_pass(rig: Rig) -> None:
    """Its slow tails would fail a good chip, a quarter of an hour later."""
    try:
        with rig.device.preserved():
            fitted = dc.has_high_pass(rig)
    except DisconnectedError:
        raise
    except DeviceError:
        return  # The experiments will meet this fault too, and report it.
    if fitted:
        unaffected = ",".join(name for name, experiment in EXPERIMENTS.items() if not experiment.dc_coupled)
        raise DeviceError(
            "the channels have the external high-pass, which falsifies offset, noise and SNDR: "
            f'short it, or run with `only="{unaffected}"`'
        )


def _run(name: str, rig: Rig) -> ReportSection:
    """An experiment that a faulty chip or link cuts short fails, and does not take the others with it."""
    try:
        with rig.device.preserved():
            if name != "registers":
                rig.settle()
            return EXPERIMENTS[name].run(rig)
    except DisconnectedError:
        raise
    except DeviceError as error:
        log.warning("the %s experiment broke off: %s", name, error)
        finished = Quantity(
            f"{name}_finished", f"The {name} experiment runs to its end", "", minimum=1, read_back=False
        )
        figure = Figure(
            finished, {(chip, None): float("nan") for chip in rig.device.chips}, f"It broke off: {error}."
        )
        return ReportSection(
            name.capitalize(), "The experiment broke off.", "the fault was injected.", (figure,)
        )
