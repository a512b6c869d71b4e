"""The plot of heart rate variability: the intervals over time, a Poincaré plot, and the table of figures."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from biosoc_host.dsp.hrv import LONGEST
from biosoc_host.dsp.hrv_report import HrvReport, HrvSection, table_headings
from biosoc_host.export.plot import WIDTH, add_title, drawing
from biosoc_host.export.plot_marks import GREY, label_time, mark_events, shade_bad, shortened
from biosoc_host.export.selection import ExportSelection
from biosoc_host.files import PathLike

_TABLE_ROWS = 25
_ROW_HEIGHT = 0.24  # inches


def plot_hrv(
    selection: ExportSelection, report: HrvReport, path: PathLike, *, overwrite: bool = False
) -> None:
    """Draw the `report` on the one channel of `selection` into a file, which appears whole or not at all."""
    sections = [report.whole, *report.sections]
    table_height = _ROW_HEIGHT * (min(len(sections), _TABLE_ROWS) + 2)
    with drawing(selection.recording, path, overwrite) as temporary:
        figure = Figure((WIDTH, 4.6 + table_height), layout="constrained")
        add_title(figure, selection)
        grid = figure.add_gridspec(2, 2, width_ratios=(3, 1), height_ratios=(4, table_height))
        _intervals(figure.add_subplot(grid[0, 0]), selection, report)
        _poincare(figure.add_subplot(grid[0, 1]), report)
        _table(figure.add_subplot(grid[1, :]), sections)
        figure.savefig(temporary, dpi=150)


def _intervals(axes: Axes, selection: ExportSelection, report: HrvReport) -> None:
    times, intervals, used = report.beats[1:], 1000 * np.diff(report.beats), report.reasons == ""
    axes.plot(times, np.where(used, intervals, np.nan), ".-", markersize=2, linewidth=0.5, rasterized=True)
    if (left_out := ~used & (intervals <= 1000 * LONGEST)).any():
        axes.plot(times[left_out], intervals[left_out], "x", color="tab:red", markersize=4, rasterized=True)
    axes.set(xlim=(report.whole.start, report.whole.stop))
    axes.set_ylabel(f"interval between beats in {shortened(report.channel, 24)} (ms)")
    lanes = axes.twinx()
    lanes.set(ylim=(0.5, -0.5), zorder=-1)
    lanes.set_axis_off()
    axes.patch.set_visible(False)
    notes = [label_time(axes, selection, False), *["×: left out"] * bool(left_out.any())]
    axes.set_xlabel("  ·  ".join(notes + shade_bad(lanes, selection, range(selection.rows))), wrap=True)
    labels = {section.label for section in report.sections}
    mark_events(axes, selection, labels=labels)


def _poincare(axes: Axes, report: HrvReport) -> None:
    intervals, used = 1000 * np.diff(report.beats), report.reasons == ""
    pairs = used[:-1] & used[1:]
    axes.plot(intervals[:-1][pairs], intervals[1:][pairs], ".", markersize=3, alpha=0.4, rasterized=True)
    axes.margins(0.05)
    limits = min(axes.get_xlim() + axes.get_ylim()), max(axes.get_xlim() + axes.get_ylim())
    axes.plot(limits, limits, color=GREY, linewidth=0.5)
    axes.set(xlim=limits, ylim=limits, aspect="equal", xlabel="interval (ms)", ylabel="next interval (ms)")


def _table(axes: Axes, sections: list[HrvSection]) -> None:
    cells = [[shortened(cell, 18) for cell in section.cells()] for section in sections[:_TABLE_ROWS]]
    table = axes.table(cells, colLabels=table_headings(), loc="center", cellLoc="right", colLoc="right")
    table.auto_set_font_size(False)
    for (row, _), cell in table.get_celld().items():
        cell.set(height=1 / (len(cells) + 1), linewidth=0.5)
        cell.visible_edges = "" if row else "B"
    if len(sections) > _TABLE_ROWS:
        axes.set_title(f"the first {_TABLE_ROWS - 1} of {len(sections) - 1} sections", color=GREY, size=9)
    axes.set_axis_off()
