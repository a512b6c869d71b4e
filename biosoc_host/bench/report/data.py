"""The report as JSON, for scripts."""

import json
import math
from typing import Any

from biosoc_host.bench.findings import Chart, Figure, Findings
from biosoc_host.version import __version__

FORMAT = "biosoc-characterization"
FORMAT_VERSION = 1


def render(findings: Findings) -> str:
    """Strict JSON: what has no reading is null."""
    document = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "software_version": __version__,
        "device": findings.device,
        "emulated": findings.emulated,
        "profile": findings.profile,
        "started": findings.started.isoformat(timespec="seconds"),
        "hardware_seconds": round(findings.bench_seconds, 1),
        "signal_changes": findings.stimuli,
        "passed": findings.passed,
        "left_out": findings.left_out,
        "nearest_settings": findings.substitutions,
        "channels": [{"chip": chip, "channel": channel} for chip, channel in findings.channels],
        "figures": {
            figure.quantity.key: {"experiment": key, **_figure(figure, findings.emulated)}
            for key, section in findings.sections.items()
            for figure in section.figures
        },
        "charts": {key: [_chart(chart) for chart in part.charts] for key, part in findings.sections.items()},
    }
    return json.dumps(document, indent=1, allow_nan=False) + "\n"


def _figure(figure: Figure, emulated: bool) -> dict[str, Any]:
    quantity = figure.quantity
    return {
        "name": quantity.name,
        "unit": quantity.unit,
        "published": quantity.published or None,
        "minimum": quantity.minimum,
        "maximum": quantity.maximum,
        "own_limit": quantity.own_limit,
        "read_back": emulated and quantity.read_back,
        "verdict": figure.verdict,
        "note": figure.note or None,
        "values": [
            {"chip": chip, "channel": channel, "value": _number(value), "passed": quantity.accepts(value)}
            for (chip, channel), value in figure.values.items()
        ],
    }


def _chart(chart: Chart) -> dict[str, Any]:
    curves = [
        {
            "name": curves.name,
            "x": [_number(value) for value in curves.x],
            "y": [[_number(value) for value in channel] for channel in curves.y.T],
        }
        for curves in chart.curves
    ]
    return {"title": chart.title, "x": chart.x.label, "y": chart.y.label, "curves": curves}


def _number(value: float) -> float | None:
    return float(f"{value:.6g}") if math.isfinite(value) else None
