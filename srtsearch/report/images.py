"""Images of the sky."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from astropy.wcs import WCS
from matplotlib import colormaps, patheffects
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Ellipse

from srtsearch.analysis.measurements import within_field
from srtsearch.analysis.result import Result, findings_of
from srtsearch.readers.band import Band
from srtsearch.readers.sky import is_celestial, pixel_arcsec
from srtsearch.report.style import plain, weights_text
from srtsearch.verdict.finding import UNRELIABLE, WITHOUT_NEBULA, Finding

SKY_COLOURS = colormaps["magma"].with_extremes(bad="0.6")


def before_and_after(band: Band, result: Result) -> Figure:
    """The observed counts beside the nebula, with the point source taken out."""
    observation = band.observation
    coverage = observation.coverage.sum(axis=0) / observation.mask.sum(axis=0).clip(min=1)
    observed = observation.counts.sum(axis=(0, 1)) / np.where(coverage > 0, coverage, np.nan)
    title = f"deconvolved nebula, {weights_text(result.mu, result.gamma, result.coupling)}"
    if dim := nebula_top(band, result):
        what = (
            "unresolved, so no nebula"
            if "unresolved_emission" in result.flags
            else "no nebula is detected"
        )
        title = f"{what}; on the same scale"
    figure = Figure(figsize=(11, 4.6))
    panels = (
        (observed, dim and np.nanmax(observed), f"{band.name}: observed", "count"),
        (within_field(band, result.nebula), dim, title, _unit(band, result)),
    )
    for index, (values, top, title, unit) in enumerate(panels):
        axes = sky_axes(figure, (0.085 + 0.5 * index, 0.11, 0.335, 0.80), band.wcs)
        axes.set_title(plain(title), fontsize=11)
        colour_bar(axes, show(axes, values, top), f"{unit} per pixel")
        scale_bar(axes, band.wcs, values.shape)
    y, x = (np.reshape(observation.sources, (-1, 2)) - observation.origin).T
    size = 8 if len(x) < 4 else 5
    axes.plot(
        x,
        y,
        "+",
        color="cyan",
        markersize=size,
        markeredgewidth=size / 8,
        scalex=False,
        scaley=False,
    )
    _mark_findings(axes, findings_of(result))
    return figure


def _mark_findings(axes: Any, findings: Sequence[Finding]) -> None:
    """Each with its number in the list."""
    outline = [patheffects.withStroke(linewidth=2.2, foreground="black")]
    limits = axes.axis()
    for number, finding in enumerate(findings, 1):
        if place := finding.place:
            colour = "tomato" if finding.gravity == UNRELIABLE else "springgreen"
            style: dict[str, Any] = {"color": colour, "path_effects": outline}
            sides = 2 * place.major, 2 * place.minor
            axes.add_patch(
                Ellipse((place.x, place.y), *sides, angle=place.angle, fill=False, **style)
            )
            corner = np.add((place.x, place.y), 0.75 * place.minor)
            axes.annotate(number, corner, xytext=(2, 2), textcoords="offset points", **style)
    axes.axis(limits)


def nebula_top(band: Band, result: Result) -> float | None:
    """Where there is no nebula, the observed peak: on a scale of its own, noise looks like one."""
    if not WITHOUT_NEBULA & result.flags.keys():
        return None
    observation = band.observation
    gain = observation.weight.sum(axis=1).mean() * observation.response.efficiency.max()
    return float(observation.counts.sum(axis=(0, 1)).max() / gain)


def scale_top(values: np.ndarray, headroom: float = 1.0) -> float:
    """The peak, unless a single bright spot would leave the rest dark."""
    return float(min(headroom * np.nanmax(values), 5 * np.nanpercentile(values, 99.5)))


def show(axes: Any, values: np.ndarray, top: float | None = None) -> Any:
    """Draw on a square-root scale, which a single bright spot may saturate."""
    if top is None:
        top = scale_top(values) or np.nanmax(values)
    norm = PowerNorm(0.5, 0, top or 1)
    return axes.imshow(values, SKY_COLOURS, norm, origin="lower", interpolation="none")


def colour_bar(axes: Any, shown: Any, label: str = "") -> None:
    """Beside the axes. If the scale clips the image, the bar ends in a point and names the peak."""
    values = shown.get_array()
    high, low = values.max() > 1.001 * shown.norm.vmax, values.min() < 1.001 * shown.norm.vmin
    if high or low:
        peak = np.abs(values).max()
        label += (
            f"{'; ' * bool(label)}clipped, the peak is {peak:{',.0f' if peak >= 1000 else '.3g'}}"
        )
    extend = {(True, True): "both", (True, False): "max", (False, True): "min"}.get(
        (bool(high), bool(low)), "neither"
    )
    axes.figure.colorbar(
        shown, axes.inset_axes((1.02, 0, 0.035, 1)), label=plain(label), extend=extend
    )


def show_difference(axes: Any, values: np.ndarray, top: float | None = None) -> Any:
    """Draw on a linear scale centred on 0."""
    top = top or np.nanmax(np.abs(values)) or 1
    colours = colormaps["RdBu_r"].with_extremes(bad="0.6")
    return axes.imshow(values, colours, vmin=-top, vmax=top, origin="lower", interpolation="none")


def scale_bar(axes: Any, wcs: WCS | None, shape: tuple[int, ...]) -> None:
    """A round angle of about a quarter of the field; nothing without sky coordinates."""
    if (pixel := pixel_arcsec(wcs)) is None:
        return
    steps = np.outer([1, 60, 3600], [1, 2, 5, 10, 30]).ravel()
    arcsec = steps[np.abs(np.log(steps / (pixel[1] * shape[1] / 4))).argmin()]
    order = int(np.log(arcsec + 0.5) / np.log(60))
    x, y, length = 0.05 * shape[1], 0.05 * shape[0], arcsec / pixel[1]
    outline = [patheffects.withStroke(linewidth=2.5, foreground="black")]
    axes.add_line(Line2D([x, x + length], [y, y], color="w", linewidth=1.5, path_effects=outline))
    label = f"{arcsec // 60**order}{'″′°'[order]}"
    axes.text(x + length / 2, 1.3 * y, label, color="w", ha="center", path_effects=outline)


def sky_axes(figure: Figure, box: tuple[float, float, float, float], wcs: WCS | None) -> Any:
    if not is_celestial(wcs):
        axes: Any = figure.add_axes(box, xlabel="x index", ylabel="y index")
        return axes
    axes = figure.add_axes(box, projection=wcs)
    for coordinate in axes.coords:
        coordinate.set_ticklabel(size=8, exclude_overlapping=True)
        coordinate.set_ticks(number=4)
        kind = coordinate.default_label.lower()
        names = {"pos.eq.ra": "Right ascension", "pos.eq.dec": "Declination"}
        coordinate.set_axislabel(
            names.get(kind, kind.removeprefix("pos.").replace(".", " ")), minpad=0.6
        )
    return axes


def _unit(band: Band, result: Result) -> str:
    """A map without a unit leaves counts, but at an exposure of 1, which may be far off."""
    far = not 0.1 < band.observation.response.efficiency.max() < 10
    return (
        "count per unit exposure,"
        if far and result.unit == "count"
        else result.unit or "brightness"
    )
