"""The figure of `compare`."""

from collections.abc import Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from srtsearch.analysis.comparison import SweptBand, relative_distance
from srtsearch.report.images import colour_bar, show, show_difference
from srtsearch.report.style import COLOURS, SCORE_NAMES, log_label, plain
from srtsearch.search.lattice import log_axis


def comparison_figure(band: str, sweeps: Sequence[SweptBand]) -> Figure:
    figure = Figure(figsize=(13, 8), layout="constrained")
    figure.suptitle(plain(f"Band {band}"))
    grid = figure.add_gridspec(2, 1)
    top, bottom = (figure.add_subfigure(cell) for cell in (grid[0], grid[1]))
    by_trials, by_time, sampled = top.subplots(1, 3)
    score = sweeps[0].score
    histories = [sweep.history(score) for sweep in sweeps]
    lowest = min(history[-1, 2] for history in histories)
    for sweep, history, colour in zip(sweeps, histories, cycle(COLOURS), strict=False):
        for axes, x in ((by_trials, history[:, 0]), (by_time, history[:, 1])):
            axes.step(
                x,
                history[:, 2] - lowest,
                where="post",
                color=colour,
                label=plain(f" {sweep.sweep}"),
            )
            axes.plot(x[-1], history[-1, 2] - lowest, "o", color=colour)
    for axes, label in ((by_trials, "trials"), (by_time, "compute time (s)")):
        axes.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(lowest) - 5))
        axes.set(
            xlabel=label,
            ylabel=f"best mean {SCORE_NAMES[score]} so far, above {lowest:.6g}",
            xlim=0,
        )
        axes.set_ylim(bottom=-0.3 * 10 ** np.floor(np.log10(lowest) - 5))
        axes.grid(alpha=0.25)
    by_trials.legend()
    _samples(sampled, sweeps)

    first, *others = sweeps
    panels = bottom.subplots(1, len(sweeps), subplot_kw={"xticks": [], "yticks": []})
    colour_bar(panels[0], show(panels[0], first.nebula))
    panels[0].set_title(plain(f"{first.sweep}: nebula"), fontsize=11)
    for axes, sweep in zip(panels[1:], others, strict=True):
        colour_bar(axes, show_difference(axes, sweep.nebula - first.nebula))
        distance = relative_distance(sweep.nebula, first.nebula)
        axes.set_title(plain(f"{sweep.sweep} minus that: {distance:.2%}"), fontsize=11)
    return figure


def _samples(axes: Any, sweeps: Sequence[SweptBand]) -> None:
    pairs = sorted({trial.pair for sweep in sweeps for trial in sweep.trials})
    mus, gammas, couplings = zip(*pairs, strict=True)
    # A coupling shows as a small step upward.
    places = np.column_stack([log_axis(mus), log_axis(gammas) + 0.6 * np.array(couplings)])
    place = dict(zip(pairs, places, strict=True))
    for index, (sweep, colour) in enumerate(zip(sweeps, cycle(COLOURS), strict=False)):
        points = np.array([place[pair] for pair in {trial.pair for trial in sweep.trials}])
        style = {"color": colour, "markerfacecolor": "none" if index else colour}
        axes.plot(*points.T, "o", markersize=3 + 4 * index, **style)
        axes.plot(*place[sweep.selected], "*", markersize=14 + 9 * index, **style)
    axes.set(
        xlabel=log_label("μ", mus),
        ylabel=log_label("γ", gammas) + (", raised by the coupling" if any(couplings) else ""),
    )
    axes.set_title("pairs tried; ★ selected", fontsize=11)
