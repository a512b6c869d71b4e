"""The report as one HTML page that refers to nothing outside itself."""

from collections.abc import Iterable
from html import escape
from importlib.resources import files

from biosoc_host.bench.findings import Figure, Findings
from biosoc_host.bench.report.charts import draw
from biosoc_host.driver.settings import describe
from biosoc_host.version import __version__
from firmware_protocol.quantities import format_indices

PAPER = (
    "J. M. Tomasik, W. Galjan, K. M. Hafkemeyer, D. Schroeder and W. H. Krautschneider, "
    "“An integrated multi-channel system for biomedical signal acquisition”"
)
KEY = (
    "Every channel must meet the limit. A † marks a limit of ours, where the paper gives no tolerance. "
    "“No reading” means that a channel clipped, or did not show the test signal."
)
READ_BACK = '<span class="tag">read back</span>'
EMULATOR_NOTICE = f"""<aside><b>The device was the emulator. Nothing here was measured on silicon.</b>
A figure marked {READ_BACK} is merely a parameter of the model, or one fitted to the published value:
agreement shows that the procedure works, and says nothing about a chip. The others follow from the model’s
equations or exercise the software.</aside>"""


def render(findings: Findings) -> str:
    """The report as one HTML page."""
    style = files(__package__).joinpath("style.css").read_text(encoding="utf-8")
    sections = "\n".join(_section(key, findings) for key in findings.sections)
    return f"""<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>Characterisation of {escape(findings.device)}</title>
<style>{style}</style>
</head>
<body>
{_header(findings)}
{EMULATOR_NOTICE if findings.emulated else ""}
{_overview(findings)}
{sections}
<footer>Published values are from {PAPER}. Power is not measured, since the host cannot see the supply.
Volts rest on the full scale that the chip profile gives. Written by biosoc {__version__}.</footer>
</body>
</html>
"""


def _header(findings: Findings) -> str:
    chips = sorted({chip for chip, _ in findings.channels})
    facts = {
        "Device": findings.device,
        "Channels": f"{len(findings.channels)}, on chip{'s' * (len(chips) > 1)} {format_indices(chips)}",
        "Profile": findings.profile,
        "Started": findings.started.isoformat(" ", "minutes"),
        "Hardware would take" if findings.emulated else "Duration": findings.duration,
        "Nearest settings": ", ".join(findings.substitutions),
        "Left out": ", ".join(findings.left_out),
    }
    listed = "".join(
        f"<div><dt>{name}</dt><dd>{escape(text)}</dd></div>" for name, text in facts.items() if text
    )
    verdict = "pass" if findings.passed else "fail"
    return (
        f'<header><h1>Chip characterisation</h1><p class="verdict {verdict}">{findings.summary}</p></header>'
        f"<dl>{listed}</dl>"
    )


def _overview(findings: Findings) -> str:
    rows = []
    for key, section in findings.sections.items():
        rows.append(f'<tr><th colspan="5"><a href="#{key}">{escape(section.title)}</a></th></tr>')
        rows += [_overview_row(figure, findings.emulated) for figure in section.figures]
    table = _table(
        "overview", ["Figure", "Measured, lowest to highest", "Published", "Limit", "Result"], rows
    )
    return f'{table}<p class="small">{KEY}</p>'


def _overview_row(figure: Figure, emulated: bool) -> str:
    quantity = figure.quantity
    tag = f" {READ_BACK}" if emulated and quantity.read_back and figure.values else ""
    remarks = [figure.note, f"Fails on {figure.culprits}." if figure.failures else ""]
    remark = "".join(f"<small>{escape(text)}</small>" for text in remarks if text)
    cells = [
        f"{escape(quantity.name)}{remark}",
        f"<b>{escape(figure.span)}</b>{tag}",
        escape(quantity.published) or "–",
        escape(quantity.limits) + (" †" if quantity.own_limit else "") or "–",
        f'<span class="verdict {figure.verdict.replace(" ", "-")}">{figure.verdict}</span>',
    ]
    return "<tr>" + "".join(f"<td>{cell}</td>" for cell in cells) + "</tr>"


def _section(key: str, findings: Findings) -> str:
    section = findings.sections[key]
    caveat = (
        f'<p class="caveat">On the emulator: {escape(section.on_emulator)}</p>' if findings.emulated else ""
    )
    failures = {place for figure in section.figures for place in figure.failures}
    charts = "".join(
        draw(chart, [place in failures for place in findings.channels]) for chart in section.charts
    )
    # The text fills the place that an odd chart leaves.
    width = "half" if len(section.charts) % 2 else "wide"
    text = (
        f'<div class="{width}"><h2>{escape(section.title)}</h2><p>{escape(section.method)}</p>{caveat}</div>'
    )
    values = _values([figure for figure in section.figures if figure.values])
    return f'<section id="{key}">{text}{charts}{values}</section>'


def _values(figures: list[Figure]) -> str:
    """Every value of a section, folded away unless one fails."""
    if not figures:
        return ""
    rows = []
    for place in dict.fromkeys(place for figure in figures for place in figure.values):
        cells = [f"<td>{describe(place)}</td>"]
        for figure in figures:
            value = figure.values.get(place)
            failed = value is not None and not figure.quantity.accepts(value)
            text = "" if value is None else figure.quantity.show(value)
            cells.append(f'<td class="fail">{text} ✗</td>' if failed else f"<td>{text}</td>")
        rows.append(f"<tr>{''.join(cells)}</tr>")
    heads = [f"{escape(f.quantity.name)}<small>{escape(f.quantity.unit)}</small>" for f in figures]
    state = " open" if any(figure.failures for figure in figures) else ""
    return f"<details{state}><summary>Every value</summary>{_table('values', ['', *heads], rows)}</details>"


def _table(kind: str, heads: Iterable[str], rows: Iterable[str]) -> str:
    head = "".join(f"<th>{text}</th>" for text in heads)
    body = "\n".join(rows)
    return f'<div class="scroll"><table class="{kind}"><thead><tr>{head}</tr></thead>{body}</table></div>'
