"""Opening a sweep's bands: from the input, or as an earlier run has stored them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

from srtsearch.analysis.band import CalibratedBand
from srtsearch.config.identity import band_identity
from srtsearch.config.loading import Bands, chosen_bands
from srtsearch.config.recipe import REVISION, BandRecipe
from srtsearch.config.schema import Config
from srtsearch.errors import InputError
from srtsearch.loading.guidance import check_guides, with_its_guide_file
from srtsearch.loading.notes import announce, tell_of_given_mu
from srtsearch.loading.recipes import manifest_bytes, recipe_for, regions_of
from srtsearch.loading.variants import VariantLoader
from srtsearch.messages import tell_notes
from srtsearch.readers.cubes import CubeReader
from srtsearch.steps.searches import is_finished
from srtsearch.steps.variants import Mapper, NewVariants
from srtsearch.store.atomic import write_files
from srtsearch.store.folder import SweepFolder, check_unchanged, earlier_manifest, set_aside
from srtsearch.store.groundwork import StoredGroundwork
from srtsearch.store.observation import band_bytes, read_band
from srtsearch.store.trials import read_trials


@dataclass(frozen=True)
class Opened:
    """The bands of a run, before anything has been written.

    Attributes:
        files: What records this run in the sweep's folder.
        restarted: The bands whose search starts over, each with the revision that it had.
        new_variants: By band, the variants that the folder lacks.
    """

    bands: list[tuple[CalibratedBand, BandRecipe]]
    files: Mapping[Path, bytes]
    restarted: Mapping[str, int]
    new_variants: Mapping[str, NewVariants]

    def record_in(self, folder: SweepFolder) -> None:
        for band, revision in self.restarted.items():
            table = set_aside(folder, band, revision)
            note = (
                "it needs more trials, and this release calibrates its folds otherwise than the "
                "one that began it, so the search starts over. The earlier trials are kept in "
                f"{table}, and the earlier results in revision-{revision} beside that"
            )
            tell_notes(band, [note])
        write_files(self.files)

    def announce(self, config: Config) -> None:
        for band, recipe in self.bands:
            announce(band)
            if not recipe.search.lattice.is_automatic:
                tell_of_given_mu(config, band.name, recipe)

    def store_variants(self, folder: SweepFolder, mapper: Mapper) -> None:
        for band, _ in self.bands:
            if band.name in self.new_variants:
                self.new_variants[band.name].store(folder, band, mapper)

    def recipes_in_order(self, config: Config) -> dict[str, BandRecipe]:
        """Put guides first; and then the band with most photons, as the others take its axis."""

        def place(each: tuple[CalibratedBand, BandRecipe]) -> tuple[int, int]:
            return len(config.guides_of(each[0].name)), -each[0].observation.counts.sum()

        return {band.name: recipe for band, recipe in sorted(self.bands, key=place)}


def with_guides(config: Config, wanted: Bands) -> list[str]:
    """Return the names of these bands, by default all, and of their guides."""
    asked = chosen_bands(list(config.bands), wanted)
    return list(dict.fromkeys([*asked, *chain(*map(config.guides_of, asked))]))


def open_bands(folder: SweepFolder, config: Config, names: Sequence[str]) -> Opened:
    earlier = earlier_manifest(folder, config.search.method)
    recipes = {name: recipe_for(config, name, earlier) for name in names}
    bands, restarted = {}, {}
    for name in (name for name in names if earlier and name in earlier.bands):
        recipe, path = recipes[name], folder.observation_path(name)
        check_unchanged(folder, earlier, name, band_identity(config, name, recipe.revision))
        stored = read_band(path) if path.exists() else None
        if recipe.revision < REVISION and _must_start_over(folder, name, recipe, stored):
            restarted[name], recipes[name] = recipe.revision, recipe_for(config, name, None)
        elif stored:
            bands[name] = stored

    files, new_variants, reader = {}, {}, CubeReader(config)
    for name in names:
        loader = VariantLoader(reader, config, name, recipes[name])
        is_new = name not in bands
        if is_new:
            bands[name] = with_its_guide_file(loader.configured(), config)
            files[folder.observation_path(name)] = band_bytes(bands[name])
        lacking = {
            variant: loader.read(variant)
            for variant in filter(None, recipes[name].variants)
            if is_new or not folder.observation_path(name, variant).exists()
        }
        if lacking:
            new_variants[name] = NewVariants(loader, lacking)
    check_guides(config, bands)
    for name in names:
        regions_of(bands[name], recipes[name])
    notes = {name: bands[name].notes for name in names}
    kind = config.search.method
    files[folder.manifest_path] = manifest_bytes(kind, config, notes, earlier, restarted)
    return Opened([(bands[name], recipes[name]) for name in names], files, restarted, new_variants)


def _must_start_over(
    folder: SweepFolder, name: str, recipe: BandRecipe, stored: CalibratedBand | None
) -> bool:
    """Tell whether a band of an earlier revision wants trials that its model can no longer give."""
    if is_finished(recipe, read_trials(folder.trials_path(name))):
        if stored is None:
            raise InputError(
                f"{folder.observation_path(name)}: missing, and this release would calibrate the "
                "input otherwise than the stored trials had it; restore the file, or choose "
                "another --name"
            )
        return False
    # Variants would be calibrated by this release, and their rival by the earlier one.
    if stored is None or len(recipe.variants) > 1:
        return True
    groundwork = StoredGroundwork(folder.groundwork_path(name))
    has_groundwork = all(fold in groundwork for fold in range(recipe.search.folds))
    return stored.calibration.differs_by_fold and not has_groundwork
