"""The figure of `prepare`."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm, to_rgba
from matplotlib.figure import Figure, FigureBase
from matplotlib.patches import Rectangle

from srtsearch.analysis.quicklook import BackgroundSky, QuickLook
from srtsearch.report.images import SKY_COLOURS, colour_bar, scale_bar, show
from srtsearch.report.style import BLUE, GREY, ORANGE, plain

# The backgrounds' skies are drawn for so many detectors.
MOST_SKIES = 3


def quicklook_figure(look: QuickLook) -> Figure:
    width, height = (12, 7.2) if len(look.phases) > 1 else (6, 5)
    if not look.background_skies:
        figure = Figure(figsize=(width, height), layout="constrained")
        _draw_counts(figure, look)
        return figure
    figure = Figure(figsize=(width, height + 4), layout="constrained")
    rows = figure.add_gridspec(2, height_ratios=(height, 4))
    above, below = figure.add_subfigure(rows[0]), figure.add_subfigure(rows[1])
    _draw_counts(above, look)
    skies = list(look.background_skies.items())[:MOST_SKIES]
    for (name, sky), axes in zip(
        skies, below.subplots(1, len(skies), squeeze=False)[0], strict=True
    ):
        _draw_sky(axes, sky, look.images["total"].shape)
        axes.set_title(plain(name))
    below.suptitle("Blue: the sky that gave the background. Green frame: the field")
    return figure


def _draw_sky(axes: Axes, sky: BackgroundSky, field: tuple[int, ...]) -> None:
    """The scale ends at a few times the background, so that the faint sky shows."""
    top = max(6 * np.nanmean(sky.counts[sky.used]), np.nanpercentile(sky.counts, 90), 1e-9)
    shown = axes.imshow(
        sky.counts, SKY_COLOURS, PowerNorm(0.5, 0, top), origin="lower", extent=sky.extent
    )
    colour_bar(axes, shown, "counts per pixel")
    tint = np.where(sky.used[..., None], to_rgba("cyan", 0.45), 0)
    axes.imshow(tint, origin="lower", extent=sky.extent)
    axes.add_patch(Rectangle((-0.5, -0.5), field[1], field[0], fill=False, color="lime"))
    left, right, bottom, _ = sky.extent
    step = (right - left) / sky.used.shape[1]
    rows, columns = np.nonzero(np.isfinite(sky.counts))
    axes.set_xlim(left + step * columns.min(), left + step * (columns.max() + 1))
    axes.set_ylim(bottom + step * rows.min(), bottom + step * (rows.max() + 1))
    axes.set(xticks=[], yticks=[])


def _draw_counts(figure: FigureBase, look: QuickLook) -> None:
    pulsed = len(look.phases) > 1
    images = {name: image for name, image in look.images.items() if (name == "total") != pulsed}
    grid = figure.add_gridspec(1 + pulsed, len(images), height_ratios=(2, 3)[1 - pulsed :])
    titles = {"total": "all counts", "on": "ON", "off": "OFF", "difference": "ON − OFF"}
    for column, (name, image) in enumerate(images.items()):
        axes = figure.add_subplot(grid[-1, column], title=titles[name], xticks=[], yticks=[])
        top = np.nanmax(look.images["on"]) if name in ("on", "off") else None
        colour_bar(axes, show(axes, image.clip(min=0), top))
        scale_bar(axes, look.wcs, image.shape)
    figure.suptitle(plain(f"Band {look.band}" + (f": pulse test {look.curve}" if pulsed else "")))
    if pulsed:
        axes = figure.add_subplot(grid[0, :], xlabel="pulse phase", xlim=(0, 2))
        where = ", near the pulsar" if look.curve.focus else ""
        axes.set_ylabel(f"counts per fully live turn{where}")
        middle, half = look.phases.mean(axis=1) % 1, np.diff(look.phases)[:, 0] / 2
        states = (("ON", ORANGE, look.profile == 1), ("OFF", BLUE, look.profile == 0))
        for label, colour, chosen in (*states, ("neither", GREY, np.isnan(look.profile))):
            if chosen.any():
                y, dy, dx = (
                    np.tile(each[chosen], 2) for each in (look.curve.rate, look.curve.error, half)
                )
                x = np.append(middle[chosen], middle[chosen] + 1)
                axes.errorbar(x, y, dy, dx, "o", color=colour, markersize=3, label=label)
        axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False)
