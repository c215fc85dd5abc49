"""Figures that set bands side by side."""

from collections.abc import Mapping

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from srtsearch.analysis.bands import Matched
from srtsearch.data.band import Band
from srtsearch.report.images import (
    colour_bar,
    scale_bar,
    scale_top,
    show,
    show_difference,
    sky_axes,
    without_side_labels,
)
from srtsearch.report.style import plain, weights_text
from srtsearch.search.trial import Pair

# The hardness is drawn where the nebula has this share of its peak, and the error is below this.
FAINTEST, LARGEST_ERROR = 0.05, 0.15
LARGEST_INDEX_ERROR = 0.4


def guidance(band: Band, images: Mapping[Pair, np.ndarray]) -> Figure:
    """The unguided and the guided nebula on one scale, and what the guide has added."""
    figure = Figure(figsize=(11, 3.5))
    panels, (alone, guided) = figure.subplots(1, 3), images.values()
    figure.subplots_adjust(0.02, 0.04, 0.92, 0.9, wspace=0.3)
    top = scale_top(guided) or None
    for axes, (pair, image) in zip(panels, images.items(), strict=False):
        colour_bar(axes, show(axes, image, top))
        axes.set_title(f"{'' if pair.coupling else 'unguided: '}{weights_text(*pair)}", fontsize=10)
    colour_bar(panels[2], show_difference(panels[2], guided - alone))
    panels[2].set_title("guided minus unguided", fontsize=10)
    for axes in panels:
        axes.set(xticks=[], yticks=[])
    scale_bar(panels[0], band.wcs, guided.shape)
    return figure


def colour_and_hardness(matched: Matched) -> Figure:
    """Where the photon index is known, a second row has its map and error."""
    rows = 2 if matched.index else 1
    figure = Figure(figsize=(13, 4.2 * rows), layout="compressed")
    wcs, names = matched.grid.wcs, list(matched.images)
    panels = [sky_axes(figure, wcs, rows, 3, number) for number in (1, 2, 3, 5, 6)[: 1 + 2 * rows]]
    # Each band in units of its own total, so that the nebula's mean colour is white.
    red, *between, blue = (each / np.nansum(each) for each in matched.images.values())
    colours = np.stack([red, np.mean(between or [red, blue], axis=0), blue], axis=-1)
    light = colours.mean(axis=-1, keepdims=True)
    top = scale_top(colours)
    # Only the brightness is stretched, or the stretch would wash out the colours.
    shown = colours / np.sqrt(np.maximum(light, 1e-9 * top) * top)
    panels[0].imshow(np.nan_to_num(shown, nan=0.6).clip(0, 1), origin="lower", interpolation="none")
    green = ", ".join(names[1:-1]) or "their mean"
    panels[0].set_title(plain(f"red {names[0]}, green {green}, blue {names[-1]}"), fontsize=10)
    scale_bar(panels[0], wcs, red.shape)

    is_bright = light[..., 0] > FAINTEST * top
    known = is_bright & (matched.hardness_error < LARGEST_ERROR)
    ratio = f"({names[-1]} − {names[0]}) / ({names[-1]} + {names[0]})"
    maps = [
        (matched.hardness, known, "RdYlBu", ratio),
        (matched.hardness_error, known, "viridis", "its standard error"),
    ]
    if matched.index:
        index, error = matched.index
        known = is_bright & (error < LARGEST_INDEX_ERROR)
        maps += [
            (index, known, "RdYlBu_r", "photon index"),
            (error, known, "viridis", "its standard error"),
        ]
    for axes, (values, known, name, title) in zip(panels[1:], maps, strict=True):
        palette = colormaps[name].with_extremes(bad="0.6")
        low, high = np.percentile(values[known], (1, 99)) if known.any() else (0, 1)
        image = axes.imshow(
            np.where(known, values, np.nan),
            palette,
            vmin=low,
            vmax=high,
            origin="lower",
            interpolation="none",
        )
        figure.colorbar(image, axes.inset_axes((1.02, 0, 0.035, 1)), extend="both")
        axes.set_title(plain(title), fontsize=10)
        without_side_labels(axes)
    return figure
