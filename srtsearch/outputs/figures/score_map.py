"""The mean score over (mu, gamma)."""

from collections.abc import Mapping
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from srtsearch.outputs.figures.style import SCORE_NAMES, log_label, plain
from srtsearch.search.grid import Lattice, log_axis
from srtsearch.search.trial import Pair


def score_map(
    lattice: Lattice, scores: Mapping[str, Mapping[Pair, float]], selected: Mapping[str, Pair]
) -> Figure:
    """The first sweep's pairs as cells, and any other sweep's as markers on top."""
    figure = Figure(figsize=(11, 4.4))
    axes: Any = figure.add_axes((0.07, 0.13, 0.8, 0.78), facecolor="0.93")
    pairs = [pair for each in scores.values() for pair in each]
    # An automatic range is far too wide to draw whole.
    tried = [pair.mu for pair in pairs] or [1.0]
    mus = [mu for mu in lattice.mu if not lattice.is_automatic or min(tried) <= mu <= max(tried)]
    x, y = (
        dict(zip(values, log_axis(values), strict=True))
        for values in (
            sorted({*mus, *(p.mu for p in pairs)}),
            sorted({*lattice.gamma, *(p.gamma for p in pairs)}),
        )
    )
    values = np.array([score for each in scores.values() for score in each.values()] or [1.0])
    lowest, top = values.min(), max(np.ptp(values), 1e-5 * values.min(), 1e-12)
    floor = min(1e-6 * lowest, top / 10) or top / 10
    style = {"cmap": "viridis_r", "norm": LogNorm(floor, top)}

    first, *others = scores
    cells = [[scores[first].get(Pair(mu, gamma), np.nan) for mu in mus] for gamma in lattice.gamma]
    edges = _edges([x[mu] for mu in mus]), _edges([y[gamma] for gamma in lattice.gamma])
    mesh = axes.pcolormesh(*edges, np.array(cells) - lowest + floor, **style)
    label = (
        f"mean {SCORE_NAMES[lattice.score]} above {lowest:.6g}"
        if pairs
        else "no pair is complete yet"
    )
    figure.colorbar(mesh, figure.add_axes((0.885, 0.13, 0.02, 0.78)), label=label).minorticks_off()
    for name, marker in zip(others, cycle("osD^"), strict=False):
        points = np.reshape([(x[p.mu], y[p.gamma], s) for p, s in scores[name].items()], (-1, 3)).T
        axes.scatter(
            *points[:2],
            70,
            points[2] - lowest + floor,
            marker=marker,
            edgecolors="w",
            label=plain(f" {name}"),
            **style,
        )
    for (name, pair), colour in zip(
        selected.items(), cycle(("red", "white", "orange")), strict=False
    ):
        if pair.mu in x and pair.gamma in y:
            star = {"markersize": 15, "color": colour, "markeredgecolor": "k"}
            axes.plot(x[pair.mu], y[pair.gamma], "*", label=plain(f"selected by {name}"), **star)
    axes.set(xlabel=log_label("μ", x), ylabel=log_label("γ", y))
    if list(y) == [0]:
        axes.set(yticks=[], ylabel="γ = 0")
    if axes.get_legend_handles_labels()[0]:
        axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, frameon=False, fontsize=9)
    return figure


def _edges(centres: list[float]) -> np.ndarray:
    steps = np.diff(centres) if len(centres) > 1 else [1.0]
    padded = np.array([centres[0] - steps[0], *centres, centres[-1] + steps[-1]])
    return (padded[1:] + padded[:-1]) / 2
