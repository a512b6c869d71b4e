"""The plot of an average: a panel for each channel, with a band for its residual noise."""

import math

import numpy as np
from matplotlib.figure import Figure

from biosoc_host.dsp.average import Average
from biosoc_host.export.plot import WIDTH, add_title, drawing
from biosoc_host.export.plot_marks import GREY, shortened
from biosoc_host.export.selection import ExportSelection
from biosoc_host.files import PathLike


def plot_average(
    selection: ExportSelection, average: Average, path: PathLike, *, overwrite: bool = False
) -> None:
    """Draw the `average` of `selection` into a file. Channels of one kind share a scale, but for bad ones."""
    channels, bad = len(average.labels), selection.source.bad_channels
    columns = min(math.ceil(math.sqrt(channels)), 8)
    rows = math.ceil(channels / columns)
    milliseconds, microvolts, noise = average.times * 1e3, average.volts * 1e6, average.noise * 1e6
    scales = [str(index) if index in bad else kind for index, kind in enumerate(selection.kinds)]
    with drawing(selection.recording, path, overwrite) as temporary:
        figure = Figure((WIDTH, 1.3 + rows * max(4.5 / columns, 1.25)), layout="constrained")
        add_title(figure, selection, shortened(average.summary(), 140))
        for index, label in enumerate(average.labels):
            axes, trace = figure.add_subplot(rows, columns, index + 1), microvolts[:, index]
            colour = GREY if index in bad else "tab:blue"
            axes.fill_between(
                milliseconds, trace - noise[index], trace + noise[index], color=colour, alpha=0.25, lw=0
            )
            axes.plot(milliseconds, trace, color=colour, linewidth=0.9)
            axes.axhline(0, color=GREY, linewidth=0.4)
            axes.axvline(0, color=GREY, linewidth=0.4)
            alike = [scale == scales[index] for scale in scales]
            reach = np.nan_to_num(np.abs(microvolts[:, alike])).max() + np.nan_to_num(noise[alike]).max() or 1
            axes.set(xlim=milliseconds[[0, -1]], ylim=(-1.05 * reach, 1.05 * reach))
            axes.set_title(shortened(label, 16) + " (bad)" * (index in bad), loc="left", size=9, pad=2)
            axes.tick_params(labelsize=7, labelbottom=index + columns >= channels)
        figure.supxlabel("time from the event (ms)  ·  band: ± the residual noise", size=9)
        figure.supylabel("µV", size=9)
        figure.savefig(temporary, dpi=150)
