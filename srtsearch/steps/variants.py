"""A sweep's variants: read by the driver, calibrated by the workers, and kept in the folder."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from srtsearch.analysis.band import CalibratedBand
from srtsearch.config.recipe import BandRecipe
from srtsearch.loading.variants import VariantLoader, calibrated_or_why_not, sharing_counts
from srtsearch.search.trial import CONFIGURED
from srtsearch.store.atomic import write_files
from srtsearch.store.folder import SweepFolder
from srtsearch.store.observation import band_bytes, read_band

# Applies a function to each band: here, or on the workers.
Mapper = Callable[
    [Callable[[CalibratedBand], CalibratedBand | str], Sequence[CalibratedBand]],
    Sequence[CalibratedBand | str],
]


@dataclass(frozen=True, eq=False)
class NewVariants:
    """The variants of one band that its folder lacks, as they were read."""

    loader: VariantLoader
    bands: Mapping[str, CalibratedBand]

    def calibrated(self, configured: CalibratedBand, mapper: Mapper) -> dict[str, CalibratedBand]:
        outcomes, finished = mapper(calibrated_or_why_not, list(self.bands.values())), {}
        for variant, outcome in zip(self.bands, outcomes, strict=True):
            if isinstance(outcome, str):
                raise self.loader.refusal(variant, outcome)
            finished[variant] = self.loader.finished(variant, outcome, configured)
        return finished

    def store(self, folder: SweepFolder, configured: CalibratedBand, mapper: Mapper) -> None:
        for variant, band in self.calibrated(configured, mapper).items():
            write_files({folder.observation_path(band.name, variant): band_bytes(band)})


def in_turn(work: Callable, bands: Sequence[CalibratedBand]) -> list:
    """Map in this process."""
    return [work(band) for band in bands]


def stored_variants(
    folder: SweepFolder, configured: CalibratedBand, recipe: BandRecipe
) -> dict[str, CalibratedBand]:
    """Return all of a band's variants by name."""
    bands = {CONFIGURED: configured}
    for variant in filter(None, recipe.variants):
        band = read_band(folder.observation_path(configured.name, variant))
        bands[variant] = sharing_counts(band, configured.observation)
    return bands
