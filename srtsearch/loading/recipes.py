"""Between the configuration and a sweep's folder: where it lies, and each band's recipe."""

from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

import numpy as np

from srtsearch.analysis.band import CalibratedBand
from srtsearch.analysis.fitter import Fitter
from srtsearch.analysis.measures import Measures
from srtsearch.analysis.physical import Conversion
from srtsearch.analysis.regions import region_shares
from srtsearch.config.alternatives import alternatives_of
from srtsearch.config.identity import band_identity, input_hashes, resolved
from srtsearch.config.invocation import Invocation
from srtsearch.config.loading import PathLike
from srtsearch.config.recipe import REVISION, BandRecipe
from srtsearch.config.schema import Config
from srtsearch.config.values import folder_name
from srtsearch.data.band import Band
from srtsearch.errors import InputError
from srtsearch.kernels.backend import CPU, Backend
from srtsearch.names import ARTIFACTS, DATABASE
from srtsearch.readers.arf import read_areas
from srtsearch.readers.regions.text import parse_region, region_text
from srtsearch.search.trial import CONFIGURED
from srtsearch.store.folder import (
    SWEEP_KINDS,
    BandRecord,
    Manifest,
    SweepFolder,
    new_manifest,
    stored_variant,
)
from srtsearch.store.observation import read_band
from srtsearch.store.results import axis_of_errors, read_analysis


def output_folder(out: PathLike, name: str | None, default: str) -> SweepFolder:
    try:
        name = default if name is None else folder_name(name)
    except ValueError as error:
        raise InputError(f"--name: {error}") from None
    if name in (DATABASE, ARTIFACTS):
        raise InputError(f"--name: {name} belongs to MLflow; choose another")
    root = Path(out).expanduser()
    if blocker := next(
        (path for path in (root / name, root, *root.parents) if path.is_file()), None
    ):
        raise InputError(f"--out: {blocker} is a file, not a folder")
    return SweepFolder(root / name)


def manifest_bytes(
    kind: str,
    config: Config,
    notes: Mapping[str, Sequence[str]],
    earlier: Manifest | None,
    restarted: Collection[str] = (),
) -> bytes:
    """Return sweep.json, with a new record for each band that `notes` names."""
    recipes, records, invocation = {}, {}, config.origin.invocation
    for band in notes:
        recipes[band] = recipe_for(config, band, None if band in restarted else earlier)
        restarts = earlier.bands[band].restarts if earlier and band in earlier.bands else 0
        records[band] = BandRecord(
            identity=band_identity(config, band, recipes[band].revision),
            inputs=_inputs(config, band),
            notes=list(notes[band]),
            recipe=recipes[band].model_dump(mode="json"),
            restarts=restarts + (band in restarted),
            invocation=invocation.model_dump() if invocation else None,
        )
    # The preset may stand for an earlier smoothing here.
    smoothing = config.smoothing_at(min(recipe.revision for recipe in recipes.values()))
    settings = resolved(config) | {"smoothing": smoothing}
    return new_manifest(kind, settings, records, earlier).to_bytes()


def _inputs(config: Config, band: str) -> dict[str, str]:
    """Return the hashes of the band's files, and then of its alternatives'."""
    hashes = input_hashes(config, band)
    for variant in alternatives_of(config, band).configs.values():
        hashes |= input_hashes(variant, band) | hashes
    return hashes


def stored_recipe(record: BandRecord) -> BandRecipe:
    return BandRecipe.model_validate(record.recipe)


def stored_invocation(record: BandRecord) -> Invocation | None:
    return Invocation.model_validate(record.invocation) if record.invocation else None


def recipe_for(config: Config, band: str, earlier: Manifest | None) -> BandRecipe:
    """A band that has been swept keeps the revision of the model that its trials have."""
    revision, regions = REVISION, config.analysis.regions
    if earlier and earlier.kind in SWEEP_KINDS and band in earlier.bands:
        revision = stored_recipe(earlier.bands[band]).revision
    text = region_text(regions) if regions else None
    alternatives = alternatives_of(config, band)
    parts = {"regions": text, "values": alternatives.values, "variants": alternatives.recipes}
    return config.recipe(revision, band).model_copy(update=parts | {"areas": _areas(config, band)})


def _areas(config: Config, band: str) -> dict[str, tuple[float, ...]]:
    """Without the band's energy, an ARF gives no area."""
    areas, energy = dict[str, tuple[float, ...]](), config.bands[band].energy
    for name, each in config.detectors_of(band).items():
        if each.arf or each.rmf:
            areas[name] = ()
            if energy and energy[0] > 0:
                areas[name] = read_areas(f"detectors.{name}", each, config.events, energy)
    return areas


def chosen_model(
    folder: SweepFolder, name: str, recipe: BandRecipe
) -> tuple[CalibratedBand, BandRecipe]:
    """Return a stored band and its recipe as its latest result has them, or else as configured."""
    variant = stored_variant(folder, name)
    # A later run may have dropped that alternative, and not be finished yet.
    variant = variant if variant in recipe.variants else CONFIGURED
    recipe = with_shared_axis(folder, name, recipe.of_variant(variant))
    return read_band(folder.observation_path(name, variant)), recipe


def with_shared_axis(folder: SweepFolder, name: str, recipe: BandRecipe) -> BandRecipe:
    """Return the recipe with the axis along which the sweep's other bands were measured."""
    if recipe.analysis.axis_angle is not None:
        return recipe
    angle = axis_of_errors(folder.uncertainty_path(name))
    if angle is None:
        others = (
            read_analysis(folder.path / each) for each in folder.manifest().bands if each != name
        )
        angle = next((each["axis_angle"] for each in others if each.get("axis_is_shared")), None)
    return recipe if angle is None else recipe.with_axis(angle)


def fitter_for(band: CalibratedBand, recipe: BandRecipe, backend: Backend = CPU) -> Fitter:
    analysis = recipe.analysis
    measures = Measures(
        axis_angle=analysis.axis_angle,
        regions=regions_of(band, recipe),
        regions_text=recipe.regions,
        shape=analysis.shape,
        conversion=conversion_of(band, recipe),
    )
    return Fitter(band, recipe.method, measures, backend)


def conversion_of(band: Band, recipe: BandRecipe) -> Conversion:
    return Conversion.of(band, recipe.areas, recipe.energy, recipe.analysis.spectrum.index)


def regions_of(band: Band, recipe: BandRecipe) -> dict[str, np.ndarray]:
    shares = {}
    if recipe.regions is not None:
        shares = region_shares(band, parse_region(recipe.regions, "analysis.regions"))
    for name in recipe.analysis.tested or ():
        if name not in shares:
            known = ", ".join(shares) or "there are none"
            raise InputError(f"analysis.tested: {name!r} is not one of the regions ({known})")
    return shares
