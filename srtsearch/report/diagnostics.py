"""Figures that show how far a result can be trusted."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from srtsearch.analysis.result import Deconvolution, brightness_scale
from srtsearch.analysis.systematics import Variation
from srtsearch.data.band import Band
from srtsearch.report.images import colour_bar, show, show_difference
from srtsearch.report.style import BLUE, COLOURS, GREY, ORANGE, plain
from srtsearch.search.trial import Pair
from srtsearch.verdict.goodness import residual_sigmas


def mosaic(images: Mapping[Pair, np.ndarray], selected: Pair, top: float) -> Figure:
    """The paper's grid of images, on the selected image's colour scale, as one picture."""
    mus, gammas, _ = (sorted(set(values)) for values in zip(*images, strict=True))
    height, width = np.add(images[selected].shape, gap := max(images[selected].shape) // 40 + 1)
    tiles = [
        [
            np.pad(images[selected._replace(mu=mu, gamma=g)], (0, gap), constant_values=np.nan)
            for mu in mus
        ]
        for g in gammas
    ]
    figure = Figure(figsize=(11, 0.7 + min(2 * len(gammas) * height / width, 9)))
    spare = 0.6 / figure.get_figheight()
    axes = figure.add_axes((0.07, spare, 0.92, 1 - 1.2 * spare), xlabel="μ", ylabel="γ")
    show(axes, np.block(tiles)[:-gap, :-gap], 1.2 * top)
    axes.set_xticks((np.arange(len(mus)) + 0.5) * width, [f"{mu:.3g}" for mu in mus])
    axes.set_yticks((np.arange(len(gammas)) + 0.5) * height, [f"{gamma:.3g}" for gamma in gammas])
    x = mus.index(selected.mu) * width - 0.5 + np.array([0, 1, 1, 0, 0]) * (width - gap)
    y = gammas.index(selected.gamma) * height - 0.5 + np.array([0, 0, 1, 1, 0]) * (height - gap)
    axes.plot(x, y, color="cyan", linewidth=2, scalex=False, scaley=False)
    return figure


def pulse_profile(result: Deconvolution) -> Figure:
    figure = Figure(figsize=(5.5, 4.2))
    axes = figure.add_axes(
        (0.17, 0.13, 0.8, 0.79),
        xlabel="pulse phase",
        ylabel=plain(f"flux ({result.unit or 'no unit'})"),
    )
    middle, half = result.phases.mean(axis=1), np.diff(result.phases)[:, 0] / 2
    errors = result.uncertainty.fluxes if result.uncertainty else [None] * len(result.fluxes)
    sources = enumerate(zip(result.analysis["pulse"], errors, strict=True), 1)
    shown = [each for each in sources if result.analysis["sources"][each[0] - 1]["pulsed"]]
    for (number, (pulse, error)), colour in zip(shown, COLOURS, strict=False):
        name = f"source {number}, " if len(shown) > 1 else ""
        axes.errorbar(
            middle,
            pulse["flux"],
            error,
            half,
            "o",
            color=colour,
            markersize=4,
            label=f"{name}fitted",
        )
        if any(pulse["pulsed_flux"]):
            colour = colour if name else ORANGE
            axes.plot(middle, pulse["pulsed_flux"], "x", color=colour, label=f"{name}pulsed flux")
    axes.set_title("the point source in each phase", fontsize=11)
    axes.ticklabel_format(axis="y", scilimits=(-3, 5))
    axes.legend(fontsize=8)
    return figure


def residuals(band: Band, result: Deconvolution) -> Figure:
    """Summed over detectors and phases, and smoothed so that faint structure shows."""
    observation = band.observation
    good, width = observation.observed, float(np.clip(observation.core_width, 1, 3))
    model = np.nansum(result.model, axis=(0, 1))
    sigmas = np.where(
        good, residual_sigmas(observation.counts.sum(axis=(0, 1)), model, width)[0], np.nan
    )
    figure = Figure(figsize=(5.5, 4.2), layout="compressed")
    axes = figure.add_subplot(xticks=[], yticks=[])
    colour_bar(axes, show_difference(axes, sigmas, 5), "σ")
    axes.set_title(f"counts minus model, smoothed by {width:.2g} pixels", fontsize=11)
    return figure


def error_map(result: Deconvolution, errors: np.ndarray) -> Figure:
    figure = Figure(figsize=(5.5, 4.2), layout="compressed")
    axes = figure.add_subplot(xticks=[], yticks=[])
    colour_bar(axes, show(axes, np.where(result.in_field, errors, np.nan)), result.unit)
    axes.set_title("the nebula's standard error", fontsize=11)
    return figure


def radial_profile(result: Deconvolution) -> Figure:
    """The PSF has the source's flux, or without a source the nebula's peak."""
    analysis = result.analysis
    profile = {key: np.array(values) for key, values in analysis["profile"].items()}
    scale, unit = brightness_scale(result, physical=bool(analysis["physical"]))
    radius = profile["radius_pixels"] * (analysis["pixel_arcsec"] or 1)
    nebula, counts = scale * profile["brightness"], scale * profile["observed"]
    if analysis["sources"]:
        name, point = (
            "PSF, at the source's flux",
            scale * analysis["sources"][0]["flux"] * profile["psf"],
        )
    else:
        name, point = "PSF", profile["psf"] * nebula.max() / (profile["psf"].max() or 1)
    figure = Figure(figsize=(7.5, 4.2))
    axes = figure.add_axes((0.12, 0.13, 0.85, 0.84), yscale="log")
    top = 2 * max(nebula.max(), counts.max(), point.max()) or 1
    faintest = min(counts[counts > 0].min(initial=top), nebula.max() or top)
    axes.set_ylim(max(faintest / 30, top / 1e7), top)
    axes.fill_between(radius, *scale * profile["range"].T, color=BLUE, alpha=0.2, linewidth=0)
    label = "nebula, with its error and 90% range"
    axes.errorbar(radius, nebula, scale * profile["error"], fmt="o", color=BLUE, ms=3, label=label)
    axes.plot(radius, counts, color=GREY, label="counts, with sources and background")
    axes.plot(radius, point, "--", color=ORANGE, label=name)
    centre = "source" if analysis["sources"] else "nebula's peak"
    axes.set_xlabel(f"{'arcseconds' if analysis['pixel_arcsec'] else 'pixels'} from the {centre}")
    axes.set_ylabel(unit.to_string("unicode", fraction=False))
    axes.legend(fontsize=9)
    return figure


def projections(analyses: Mapping[str, Mapping[str, Any]]) -> Figure:
    """Each band's projections, from its analysis.json, with their peaks at 1."""
    figure = Figure(figsize=(11, 4))
    figure.subplots_adjust(0.07, 0.14, 0.98, 0.91, wspace=0.1)
    in_arcsec = all(each["pixel_arcsec"] for each in analyses.values())
    unit = "arcseconds" if in_arcsec else "pixels"
    for axes, axis in zip(figure.subplots(1, 2, sharey=True), ("minor", "major"), strict=True):
        for (band, analysis), colour in zip(analyses.items(), cycle(COLOURS), strict=False):
            offsets, values = map(np.array, analysis["projections"][axis].values())
            offsets = offsets * (analysis["pixel_arcsec"] if in_arcsec else 1)
            axes.plot(offsets, values / (values.max() or 1), color=colour, label=plain(f" {band}"))
        ahead, behind = analysis["sides"][axis]
        axes.set_xlabel(f"← {behind}     {unit} from the centre     {ahead} →")
        axes.set_title(f"along the {axis} axis", fontsize=11)
        axes.axhline(0.5, color=GREY, linestyle=":", linewidth=1)
        axes.axvline(0, color=GREY, linewidth=0.5)
    figure.axes[0].set_ylabel("brightness over its peak")
    axes.legend()
    return figure


def variations(nominal: np.ndarray, varied: Sequence[Variation]) -> Figure:
    """The images side by side on one scale, and under each its difference from the nominal."""
    figure = Figure(figsize=(2.1 * (len(varied) + 1.4), 4.9), layout="constrained")
    top, bottom = figure.subplots(2, len(varied) + 1, subplot_kw={"xticks": [], "yticks": []})
    limit = max(np.nanmax(np.abs(each.nebula - nominal)) for each in varied)
    shown = show(top[0], nominal, np.nanmax(nominal))
    top[0].set_title("nominal", fontsize=10)
    bottom[0].set_axis_off()
    for above, below, each in zip(top[1:], bottom[1:], varied, strict=True):
        show(above, each.nebula, shown.norm.vmax)
        above.set_title(plain(each.name), fontsize=10)
        difference = show_difference(below, each.nebula - nominal, limit)
        below.set_title(f"{each.image_change:.1%}; shape {each.shape_change:.1%}", fontsize=10)
    figure.colorbar(shown, ax=top, pad=0.01)
    figure.colorbar(difference, ax=bottom, pad=0.01)
    return figure
