"""`fit`: one fit to all photons, without Ray or MLflow."""

from collections.abc import Iterable
from dataclasses import replace
from importlib.util import find_spec
from operator import gt
from pathlib import Path

from srtsearch.config.detectors import Detector
from srtsearch.config.loading import (
    Bands,
    ConfigLike,
    Overrides,
    PathLike,
    chosen_bands,
    load_config,
    with_options,
)
from srtsearch.config.recipe import checked_pair
from srtsearch.config.values import Data
from srtsearch.data.observation import Observation
from srtsearch.errors import InputError, SrtsearchError
from srtsearch.kernels.backend import CPU, Backend, gpu_backend
from srtsearch.loading.advice import with_command
from srtsearch.loading.band import load_bands
from srtsearch.loading.notes import announce, tell_of_given_mu
from srtsearch.loading.recipes import (
    fitter_for,
    manifest_bytes,
    output_folder,
    recipe_for,
)
from srtsearch.messages import tell_notes
from srtsearch.report.console import fit_progress, warn_of_flags
from srtsearch.report.files import fit_files
from srtsearch.solvers.method import Method
from srtsearch.solvers.proof import prove
from srtsearch.steps.result import Result, public
from srtsearch.store.atomic import write_files
from srtsearch.store.folder import earlier_manifest
from srtsearch.verdict.finding import REGION_FILE, WITHOUT_NEBULA


def fit(
    config: ConfigLike,
    mu: float,
    gamma: float,
    *,
    solver: str | None = None,
    out: PathLike | None = "runs",
    name: str | None = None,
    band: Bands = None,
    overrides: Overrides = None,
) -> dict[str, Result]:
    """Deconvolve each band at the given weights, and return its result by name.

    `solver` is "newton" or the paper's "em". The files go to `<out>/<config name>-fit`,
    replacing those of an earlier fit; with `out=None` nothing is written. The other
    arguments are those of `run`.
    """
    pair = checked_pair(mu, gamma)
    settings = load_config(config, with_options(overrides, {"solver": solver}))
    folder = None if out is None else output_folder(out, name, f"{settings.name}-fit")
    earlier = earlier_manifest(folder, "fit") if folder else None
    bands = load_bands(settings, chosen_bands(list(settings.bands), band))
    recipes = {each.name: recipe_for(settings, each.name, None) for each in bands}
    results, angle = {}, settings.analysis.axis_angle
    # The band with most photons comes first, as the others take its axis.
    for each in map(announce, sorted(bands, key=lambda band: -band.observation.counts.sum())):
        recipe = recipes[each.name] if angle is None else recipes[each.name].with_axis(angle)
        tell_of_given_mu(settings, each.name, recipe)
        backend = _backend(settings.compute.device, each.observation, recipe.method)
        with fit_progress(each.name):
            fitted = fitter_for(each, recipe, backend).result(pair)
        if not WITHOUT_NEBULA & fitted.flags.keys():
            angle = fitted.analysis["axis_angle"]
        if folder:
            step = ["fit", "--mu", repr(pair.mu), "--gamma", repr(pair.gamma)]
            fitted = with_command(fitted, settings.origin.invocation, folder.path, step)
        results[each.name] = public(fitted)
        if settings.bands[each.name].guide:
            tell_notes(each.name, ["a single fit is unguided; `run` uses the guide"])
        if len(recipe.variants) > 1:
            tell_notes(each.name, ["a single fit is as configured; `run` tries the alternatives"])
    results = {each.name: results[each.name] for each in bands}
    if folder:
        notes = {each.name: each.notes for each in bands}
        files = {folder.manifest_path: manifest_bytes("fit", settings, notes, earlier)}
        for each in bands:
            results[each.name] = replace(results[each.name], path=folder.result_path(each.name))
            place, recipe = folder.path / each.name, recipes[each.name]
            files |= fit_files(
                place, each, results[each.name], recipe.method, recipe.analysis.report
            )
            _keep_if_a_mask(files, place / REGION_FILE, settings.detectors_of(each.name).values())
        with folder.locked():
            write_files(files)
    warn_of_flags(results)
    return results


def _keep_if_a_mask(files: dict[Path, bytes], path: Path, detectors: Iterable[Detector]) -> None:
    """An earlier fit's findings that now serve as the mask must go on hiding what they hid."""
    masks = (mask for each in detectors for mask in each.masks if isinstance(mask, Data))
    if any(mask.path and mask.path.resolve() == path.resolve() for mask in masks):
        files[path] += path.read_bytes()


def _backend(device: str, observation: Observation, method: Method) -> Backend:
    """A single fit runs on this machine, so here `auto` looks at this machine."""
    if device == "cpu" or (device == "auto" and find_spec("cupy") is None):
        return CPU
    try:
        backend = gpu_backend()
        fits = prove(observation, backend, method)
    except SrtsearchError as error:
        if device == "gpu":
            raise InputError(f"compute.device is gpu, but {error}") from error
        return CPU
    return backend if device == "gpu" or gt(*(fit.passes_per_second() for fit in fits)) else CPU
