"""`systematics`: refit a finished sweep under slightly other assumptions."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np

from srtsearch.analysis import systematics as vary
from srtsearch.analysis.comparison import relative_distance
from srtsearch.analysis.fitter import Fitter
from srtsearch.analysis.measures import Measures
from srtsearch.analysis.result import Deconvolution
from srtsearch.analysis.systematics import Variation, relative_change
from srtsearch.config.loading import Bands, PathLike
from srtsearch.config.values import Data
from srtsearch.data.band import Band
from srtsearch.data.observation import Observation
from srtsearch.errors import InputError
from srtsearch.loading.recipes import chosen_model
from srtsearch.messages import log
from srtsearch.readers.fits_file import Image
from srtsearch.readers.images.maps import exposure_on_sky
from srtsearch.readers.sky import wcs_header
from srtsearch.report.diagnostics import variations
from srtsearch.report.files import figure_files
from srtsearch.steps.conclude import revisiting, stored_findings
from srtsearch.store.atomic import json_bytes, write_files
from srtsearch.store.folder import stored_pair
from srtsearch.store.images import variations_bytes


def systematics(
    sweep: PathLike,
    *,
    band: Bands = None,
    livetime: float = 0.02,
    offset: float = 1.0,
    vignetting: float = 0.15,
    exposures: Sequence[Sequence[PathLike]] = (),
) -> list[Variation]:
    """Refit at the selected weights, add the images to the report, and return the changes.

    Args:
        sweep: The sweep's folder.
        band: One band's name, or several; by default all.
        livetime: The relative change of the OFF phases' live time, for a pulsed PSF.
        offset: How far the optical axis moves from the source, in arcminutes.
        vignetting: The share of the effective area that is lost 1 arcminute off the axis.
        exposures: Sets of exposure maps to try in place of that law. Each set has one file per
            detector, or one for all.
    """
    for name, value, top in (
        ("livetime", livetime, 0.5),
        ("offset", offset, 600),
        ("vignetting", vignetting, 1),
    ):
        if not 0 < value < top:
            raise InputError(f"{name}: must be above 0 and below {top:g}, got {value:g}")
    table, files = [], dict[Path, bytes]()
    with revisiting(sweep, band) as (folder, bands):
        for configured, stored_recipe in bands:
            each, recipe = chosen_model(folder, configured.name, stored_recipe)
            pair, place = stored_pair(folder, each.name), folder.path / each.name
            cases = [*vary.live_time_variations(each, livetime)]
            if not cases:
                log.info(
                    "%s: the PSF is not from the pulsar, so live time is not varied", each.name
                )
            cases += (
                _given_maps(each, exposures)
                if exposures
                else vary.axis_variations(each, offset, vignetting)
            )
            if not cases:
                raise InputError(
                    f"band {each.name}: has no sky coordinates to move the axis in; give --exposure"
                )
            fitter = Fitter(each, recipe.method, Measures(recipe.analysis.axis_angle))
            findings = stored_findings(folder, each.name).get(pair)
            nominal = fitter.result(pair) if findings is None else fitter.unjudged(pair, findings)
            rows = []
            for name, varied in cases:
                other = replace(each, observation=varied)
                fitter = Fitter(other, recipe.method, Measures(nominal.analysis["axis_angle"]))
                rows.append(_change(name, fitter.unjudged(pair), nominal))
            records = [{k: v for k, v in asdict(row).items() if k != "nebula"} for row in rows]
            files[place / "systematics.json"] = json_bytes(records)
            files[place / "systematics.fits"] = variations_bytes(nominal, rows)
            files |= figure_files(place, {"systematics": variations(nominal.nebula, rows)})
            table += rows
        write_files(files)
    for each, _ in bands:
        log.info("The figure is %s", folder.path / each.name / "systematics.png")
    return table


def _given_maps(
    band: Band, sets: Sequence[Sequence[PathLike]]
) -> Iterator[tuple[str, Observation]]:
    observation, count = band.observation, len(band.detectors)
    grid = Image(observation.counts[0] * 1.0, wcs_header(band.wcs), f"band {band.name}")
    height, width = observation.response.efficiency.shape
    for files in sets:
        if len(files) not in (1, count):
            raise InputError(
                f"--exposure: band {band.name} has {count} detector(s), got {len(files)} maps"
            )
        maps = [
            exposure_on_sky(Data(Path(file).expanduser()), grid, (height, width)) for file in files
        ]
        exposure = np.broadcast_to(maps, (count, height, width))
        yield Path(files[0]).name, vary.with_exposure(observation, exposure)


def _change(name: str, result: Deconvolution, nominal: Deconvolution) -> Variation:
    if not result.converged:
        log.warning("%s: the fit for %s stopped short of its optimum", result.band, name)
    new, old = result.analysis, nominal.analysis
    rescale = old["nebula_flux"] / (new["nebula_flux"] or 1)
    return Variation(
        band=result.band,
        name=name,
        nebula=result.nebula,
        image_change=relative_distance(result.nebula, nominal.nebula),
        shape_change=relative_distance(result.nebula * rescale, nominal.nebula),
        nebula_flux_change=relative_change(new["nebula_flux"], old["nebula_flux"]),
        source_flux_change=relative_change(new["source_flux"], old["source_flux"]),
        minor_fwhm_change=relative_change(new["fwhm_pixels"]["minor"], old["fwhm_pixels"]["minor"]),
        major_fwhm_change=relative_change(new["fwhm_pixels"]["major"], old["fwhm_pixels"]["major"]),
    )
