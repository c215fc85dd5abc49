"""The nebula as a panel of a paper's figure."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.wcs.utils import pixel_to_pixel
from matplotlib import patheffects, rc_context
from matplotlib.colors import AsinhNorm, LogNorm, Normalize, PowerNorm
from matplotlib.figure import Figure

from srtsearch.analysis.regions import POINTS, sampled_regions
from srtsearch.analysis.result import Deconvolution, brightness_scale, within_its_field
from srtsearch.data.coordinates import is_celestial
from srtsearch.errors import InputError
from srtsearch.readers.regions.region import Region
from srtsearch.report.images import (
    SKY_COLOURS,
    ShownFigure,
    colour_bar,
    label_sky_axes,
    mark_sources,
    nebula_top,
    scale_bar,
    sky_axes,
    unit_text,
)
from srtsearch.report.style import plain

COLUMN_INCHES = 3.5
STRETCHES = ("linear", "sqrt", "log", "asinh")
# By default a logarithmic scale spans this ratio, and an asinh scale is linear below this share.
LOG_SPAN, ASINH_KNEE = 1000, 0.03


@dataclass(frozen=True, eq=False)
class Panel:
    """How a result is drawn. `Result.plot` describes the parts."""

    result: Deconvolution
    stretch: str
    limits: tuple[float | None, float | None]
    contours: Any
    contours_of: Deconvolution
    regions: Region | None
    physical: bool
    colourbar: bool

    def in_a_column(self) -> Figure:
        """Return a figure of its own, as wide as a journal's column."""
        rows, columns = self.result.nebula.shape
        height = 0.55 + 2.2 * np.clip(rows / columns, 0.6, 2)
        with rc_context({"font.size": 8}):
            figure = ShownFigure(figsize=(COLUMN_INCHES, height), dpi=300, layout="compressed")
            self.draw(sky_axes(figure, self.result.wcs, 1, 1, 1), label_size=7)
        return figure

    def draw(self, axes: Any, label_size: float = 8) -> None:
        result, norm = self.result, self._norm()
        has_sky = hasattr(axes, "coords") and is_celestial(result.wcs)
        # The axes may have another band's pixels.
        is_foreign = has_sky and result.wcs and not axes.wcs.wcs.compare(result.wcs.wcs, cmp=1)
        transform = axes.get_transform(result.wcs) if is_foreign else axes.transData
        image = self._scale(result) * within_its_field(result)
        style = {"origin": "lower", "interpolation": "none", "transform": transform}
        if self.stretch == "log":
            # Empty sky would otherwise look unobserved.
            image = image.clip(min=norm.vmin)
        shown = axes.imshow(image, SKY_COLOURS, norm, **style)
        if is_foreign:
            corners = np.array([[0, 0, 1, 1], [0, 1, 0, 1]]) * np.reshape(image.shape[::-1], (2, 1))
            x, y = pixel_to_pixel(result.wcs, axes.wcs, *(corners - 0.5))
            axes.axis((x.min(), x.max(), y.min(), y.max()))
        view = axes.axis()
        if self.colourbar:
            colour_bar(axes, shown, self._label())
        if has_sky:
            label_sky_axes(axes, label_size)
        scale_bar(axes, result.wcs, image.shape, transform)
        mark_sources(axes, result, transform)
        if self.contours is not None:
            self._draw_contours(axes, transform)
        if self.regions:
            self._draw_regions(axes, self.regions, transform)
        axes.axis(view)

    def _scale(self, result: Deconvolution) -> float:
        return brightness_scale(result, physical=True)[0] if self.physical else 1.0

    def _label(self) -> str:
        if not self.physical:
            return unit_text(self.result)
        area = "arcsec⁻²" if self.result.analysis["pixel_arcsec"] else "per pixel"
        return f"photons cm⁻² s⁻¹ {area}"

    def _norm(self) -> Any:
        if self.stretch not in STRETCHES:
            raise InputError(
                f"stretch: expected one of {', '.join(STRETCHES)}, got {self.stretch!r}"
            )
        low, high = self.limits
        if high is None:
            high = self._scale(self.result) * nebula_top(self.result) or 1
        if low is None:
            low = high / LOG_SPAN if self.stretch == "log" else 0
        if not (0 if self.stretch == "log" else -np.inf) < low < high:
            raise InputError(
                f"limits: expected a low and a higher one, both above 0 for a log stretch, got "
                f"{low:g} and {high:g}"
            )
        if self.stretch == "asinh":
            return AsinhNorm(ASINH_KNEE * (high - low), low, high)
        if self.stretch == "sqrt":
            return PowerNorm(0.5, low, high)
        return (LogNorm if self.stretch == "log" else Normalize)(low, high)

    def _draw_contours(self, axes: Any, transform: Any) -> None:
        other, own = self.contours_of, self.result
        image = self._scale(other) * within_its_field(other)
        y, x = np.indices(image.shape)
        if other is not own and is_celestial(other.wcs) and is_celestial(own.wcs):
            x, y = pixel_to_pixel(other.wcs, own.wcs, x, y)
        elif image.shape != own.nebula.shape:
            raise InputError(
                "contours_of: has other pixels, and no sky coordinates to be placed by"
            )
        levels = self.contours
        if isinstance(levels, int):
            levels = self._scale(other) * nebula_top(other) / 2.0 ** np.arange(1, levels + 1)
        style = {"colors": "white", "linewidths": 0.5, "transform": transform}
        axes.contour(x, y, image, np.unique(levels), **style)

    def _draw_regions(self, axes: Any, regions: Region, transform: Any) -> None:
        result = self.result
        outline = [patheffects.withStroke(linewidth=1.5, foreground="black")]
        sampled = sampled_regions(
            regions, result.wcs, result.labels, result.nebula.shape, result.band
        )
        for name, (corner, inside) in sampled.items():
            if not inside.any():
                continue
            inside = np.pad(1.0 * inside, 1)
            y, x = (np.indices(inside.shape) - 0.5) / POINTS - 0.5 + corner[:, None, None]
            axes.contour(
                x, y, inside, [0.5], colors="springgreen", linewidths=0.7, transform=transform
            )
            place = x[inside > 0].mean(), y[inside > 0].max() + 0.5
            style = {"color": "springgreen", "size": 7, "ha": "center", "va": "bottom"}
            axes.text(
                *place,
                plain(name),
                transform=transform,
                path_effects=outline,
                clip_on=True,
                **style,
            )
