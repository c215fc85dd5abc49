"""Images of the sky."""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from astropy.wcs import WCS
from matplotlib import colormaps, patheffects
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Ellipse
from PIL import Image

from srtsearch.analysis.result import Deconvolution, findings_of, within_its_field
from srtsearch.data.coordinates import is_celestial
from srtsearch.readers.sky import pixel_arcsec
from srtsearch.report.style import figure_bytes, plain, weights_text
from srtsearch.verdict.finding import UNRELIABLE, WITHOUT_NEBULA, Finding

THUMBNAIL_PIXELS = 128
SKY_COLOURS = colormaps["magma"].with_extremes(bad="0.6")
SIGMA_COLOURS = colormaps["viridis"].with_extremes(bad="0.6")
AXIS_NAMES = {
    "pos.eq.ra": "Right ascension",
    "pos.eq.dec": "Declination",
    "pos.galactic.lon": "Galactic longitude",
    "pos.galactic.lat": "Galactic latitude",
}


class ShownFigure(Figure):
    """A notebook shows it even if pyplot has never been imported."""

    def _repr_png_(self) -> bytes:
        return figure_bytes(self)


def before_and_after(result: Deconvolution) -> Figure:
    """The counts and the nebula on one scale, and the significance once errors are known."""
    panels = 3 if result.uncertainty else 2
    figure = ShownFigure(figsize=(11, 4.9) if panels == 2 else (13.5, 4.2), layout="compressed")
    counts, deconvolved, *others = (
        sky_axes(figure, result.wcs, 1, panels, number + 1) for number in range(panels)
    )
    nebula = within_its_field(result)
    # Under a strong background the nebula's own scale would leave the counts all white.
    top = max(nebula_top(result), np.nanpercentile(result.observed, 90))
    show(counts, result.observed, top)
    counts.set_title(plain(f"{result.band}: observed"), fontsize=11)
    shown = show(deconvolved, nebula, top)
    deconvolved.set_title(_title(result), fontsize=11)
    colour_bar(deconvolved, shown, unit_text(result), np.nanmax(result.observed))
    mark_sources(deconvolved, result)
    _mark_findings(deconvolved, findings_of(result))
    if errors := result.uncertainty:
        sigmas = nebula / np.where(errors.nebula > 0, errors.nebula, np.inf)
        shown = others[0].imshow(
            sigmas, SIGMA_COLOURS, vmin=0, origin="lower", interpolation="none"
        )
        colour_bar(others[0], shown, "σ")
        others[0].set_title("significance: the nebula over its error", fontsize=11)
    scale_bar(counts, result.wcs, nebula.shape)
    for axes in (deconvolved, *others):
        without_side_labels(axes)
    return figure


def _title(result: Deconvolution) -> str:
    if "unresolved_emission" in result.flags:
        return "unresolved, so no nebula"
    if WITHOUT_NEBULA & result.flags.keys():
        return "no nebula is detected"
    return f"deconvolved, {weights_text(result.mu, result.gamma, result.coupling)}"


def mark_sources(axes: Any, result: Deconvolution, transform: Any = None) -> None:
    x, y = np.reshape([(s["x"] - 1, s["y"] - 1) for s in result.analysis["sources"]], (-1, 2)).T
    size = 8 if len(x) < 4 else 5
    style = {"color": "cyan", "markersize": size, "markeredgewidth": size / 8}
    axes.plot(x, y, "+", scalex=False, scaley=False, transform=transform or axes.transData, **style)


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


def thumbnail(result: Deconvolution) -> bytes:
    """Return a small PNG of the nebula alone, on the scale of its larger picture."""
    shade = PowerNorm(0.5, 0, nebula_top(result) or 1)(
        np.ma.masked_invalid(within_its_field(result))
    )
    picture = Image.fromarray(SKY_COLOURS(shade[::-1], bytes=True)[..., :3])
    picture.thumbnail((THUMBNAIL_PIXELS, THUMBNAIL_PIXELS))
    buffer = io.BytesIO()
    picture.quantize().save(buffer, "png")
    return buffer.getvalue()


def nebula_top(result: Deconvolution) -> float:
    """Where there is no nebula, the observed peak: on a scale of its own, noise looks like one."""
    if WITHOUT_NEBULA & result.flags.keys():
        return float(np.nanmax(result.observed))
    nebula = result.nebula[result.in_field]
    return scale_top(nebula) or float(np.nanmax(nebula))


def scale_top(values: np.ndarray) -> float:
    """The peak, unless a single bright spot would leave the rest dark."""
    return float(min(np.nanmax(values), 5 * np.nanpercentile(values, 99.5)))


def show(axes: Any, values: np.ndarray, top: float | None = None) -> Any:
    """Draw on a square-root scale, which a single bright spot may saturate."""
    if top is None:
        top = scale_top(values) or np.nanmax(values)
    norm = PowerNorm(0.5, 0, top or 1)
    return axes.imshow(values, SKY_COLOURS, norm, origin="lower", interpolation="none")


def colour_bar(axes: Any, shown: Any, label: str = "", peak: float = 0.0) -> None:
    """Beside the axes. If the scale clips the image, the bar ends in a point and names the peak.

    `peak` is that of another image on the same scale.
    """
    values = shown.get_array()
    is_high = max(values.max(), peak) > 1.001 * shown.norm.vmax
    is_low = values.min() < 1.001 * shown.norm.vmin
    if is_high or is_low:
        peak = max(np.abs(values).max(), peak)
        clipped = f"clipped, the peak is {peak:{',.0f' if peak >= 1000 else '.3g'}}"
        label = f"{label}\n{clipped}".strip()
    extend = (("neither", "max"), ("min", "both"))[int(is_low)][int(is_high)]
    bar = axes.inset_axes((1.02, 0, 0.035, 1))
    axes.figure.colorbar(shown, bar, label=plain(label), extend=extend)


def show_difference(axes: Any, values: np.ndarray, top: float | None = None) -> Any:
    """Draw on a linear scale centred on 0."""
    top = top or np.nanmax(np.abs(values)) or 1
    colours = colormaps["RdBu_r"].with_extremes(bad="0.6")
    return axes.imshow(values, colours, vmin=-top, vmax=top, origin="lower", interpolation="none")


def scale_bar(axes: Any, wcs: WCS | None, shape: tuple[int, ...], transform: Any = None) -> None:
    """A round angle of about a quarter of the field; nothing without sky coordinates."""
    if (pixel := pixel_arcsec(wcs)) is None:
        return
    steps = np.outer([1, 60, 3600], [1, 2, 5, 10, 30]).ravel()
    arcsec = steps[np.abs(np.log(steps / (pixel[1] * shape[1] / 4))).argmin()]
    order = int(np.log(arcsec + 0.5) / np.log(60))
    x, y, length = 0.05 * shape[1], 0.05 * shape[0], arcsec / pixel[1]
    outline = [patheffects.withStroke(linewidth=2.5, foreground="black")]
    style = {"color": "w", "path_effects": outline, "transform": transform or axes.transData}
    axes.add_line(Line2D([x, x + length], [y, y], linewidth=1.5, **style))
    label = f"{arcsec // 60**order}{'″′°'[order]}"
    axes.text(x + length / 2, 1.3 * y, label, ha="center", **style)


def sky_axes(figure: Figure, wcs: WCS | None, *place: int) -> Any:
    """`place` is that of a subplot."""
    if not is_celestial(wcs):
        axes: Any = figure.add_subplot(*place, xlabel="x index", ylabel="y index")
        return axes
    axes = figure.add_subplot(*place, projection=wcs)
    label_sky_axes(axes)
    return axes


def label_sky_axes(axes: Any, label_size: float = 8) -> None:
    for coordinate in axes.coords:
        coordinate.set_ticklabel(size=label_size, exclude_overlapping=True)
        coordinate.set_ticks(number=4)
        kind = coordinate.default_label.lower()
        name = AXIS_NAMES.get(kind, kind.removeprefix("pos.").replace(".", " "))
        coordinate.set_axislabel(name, minpad=0.6, size=label_size + 1)


def without_side_labels(axes: Any) -> None:
    """For a panel that has the coordinates of its left neighbour."""
    axes.tick_params(axis="y", labelleft=False)
    axes.set_ylabel(" ")


def unit_text(result: Deconvolution) -> str:
    """A map without a unit leaves counts, but at an exposure of 1, which may be far off."""
    if result.unit == "count" and not 0.1 < result.efficiency.max() < 10:
        return "count per pixel and unit exposure"
    return f"{result.unit or 'brightness'} per pixel"
