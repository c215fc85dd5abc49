"""The cross-validation's figures."""

from collections import defaultdict
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from srtsearch.outputs.figures.style import BLUE, GREEN, GREY, ORANGE, SCORE_NAMES, log_label, plain
from srtsearch.search.grid import log_axis
from srtsearch.search.rules import RULES, Curve
from srtsearch.search.selection import Selection


def cv_curve(band: str, selection: Selection) -> Figure:
    """The whole curve, and beside it the floor, which is too flat to read on that scale."""
    curve = selection.curve
    figure = Figure(figsize=(11, 4.2))
    whole, floor = figure.subplots(1, 2, width_ratios=(2, 3))
    figure.subplots_adjust(0.07, 0.13, 0.98, 0.91, wspace=0.24)
    x, lowest = log_axis(curve.mu), curve.mean.min()
    whole.plot(x, curve.mean, "o-", color=BLUE, markersize=4)
    whole.set(ylabel=f"mean {SCORE_NAMES[curve.score]} on held-out photons")
    whole.set_title(plain(f"{band}: at the best γ = {curve.gamma:.3g}"), fontsize=11)

    excess, margin = curve.mean - lowest, curve.margin("one-se")[0]
    floor.errorbar(
        x,
        excess,
        curve.margin("paired-se"),
        fmt="o-",
        color=BLUE,
        markersize=4,
        capsize=2,
        label="mean, with the paired standard error",
    )
    floor.axhline(margin, color=ORANGE, linestyle="--", label="one standard error")
    floor.axhline(
        curve.margin("one-sd")[0], color=GREEN, linestyle=":", label="one standard deviation"
    )
    small = max(min(margin, np.min(excess[excess > 0], initial=np.inf)), 1e-3 * margin) or 1e-9
    floor.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(small)), linscale=0.6)
    floor.set_ylim(-0.6 * 10 ** np.floor(np.log10(small)), 4 * max(excess.max(), 2 * margin, small))
    floor.yaxis.set_major_formatter("{x:g}")
    floor.set(ylabel=f"{SCORE_NAMES[curve.score]} above the minimum")
    floor.set_title(f"each rule's choice; {selection.rule} selects", fontsize=11)
    _mark_choices(floor, curve, selection.rule)
    floor.legend(loc="upper left", fontsize=8, framealpha=0.9)
    for axes in (whole, floor):
        axes.set_xlabel(log_label("μ", curve.mu))
        axes.grid(alpha=0.25)
        axes.axvline(x[curve.choice(selection.rule)], color=GREY, linewidth=1, zorder=0)
    return figure


def _mark_choices(axes: Any, curve: Curve, selected: str) -> None:
    rules_at: dict[int, list[str]] = defaultdict(list)
    for rule in RULES:
        rules_at[curve.choice(rule)].append(rule)
    for index, rules in rules_at.items():
        point = (log_axis(curve.mu)[index], curve.mean[index] - curve.mean.min())
        colour = ORANGE if selected in rules else GREY
        axes.plot(*point, "o", markersize=11, markerfacecolor="none", color=colour)
        side = -1 if index == len(curve.mu) - 1 and index else 1
        axes.annotate(
            ", ".join(rules),
            point,
            (11 * side, -3),
            textcoords="offset points",
            color=colour,
            fontsize=9,
            ha="left" if side > 0 else "right",
        )
