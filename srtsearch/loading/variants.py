"""A band under each variant of its settings. All of them have the same photons."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from srtsearch.analysis.band import CalibratedBand
from srtsearch.config.alternatives import OTHER_PHOTONS, alternatives_of
from srtsearch.config.recipe import BandRecipe
from srtsearch.config.schema import Config
from srtsearch.data.observation import Observation
from srtsearch.errors import InputError
from srtsearch.instrument.psf import cut, filled
from srtsearch.loading.assemble import DeadPixels
from srtsearch.loading.band import calibrated, uncalibrated_band
from srtsearch.loading.notes import described
from srtsearch.readers.cubes import BandPhotons, CubeReader, Cubes
from srtsearch.search.trial import CONFIGURED
from srtsearch.text import choices_text


class VariantLoader:
    """Reads a band's photons once for all its variants.

    Reading needs the files, and so the driver. `calibrated` can then run anywhere.
    """

    def __init__(self, reader: CubeReader, config: Config, name: str, recipe: BandRecipe) -> None:
        self._reader, self._name, self._recipe = reader, name, recipe
        self._configs = {**alternatives_of(config, name).configs, CONFIGURED: config}
        # `mask: auto` depends on the PSF, so the configured one decides for all.
        self._dead: dict[str, DeadPixels] = {}

    def configured(self) -> CalibratedBand:
        return described(calibrated(self._as_read), self._cubes(CONFIGURED))

    def read(self, variant: str) -> CalibratedBand:
        """Return a variant before its calibration."""
        own = self._as_read.observation
        try:
            band = self._uncalibrated(variant)
        except InputError as error:
            raise self.refusal(variant, str(error)) from None
        return self._with_photons_of(own, band, variant)

    def finished(
        self, variant: str, band: CalibratedBand, configured: CalibratedBand
    ) -> CalibratedBand:
        """Return a calibrated variant with its notes, and with the configured band's guide."""
        own, its = band.observation, configured.observation
        # Pixels that the configured model cannot light are not scored for any.
        mask = own.mask & its.mask
        own = replace(own, mask=mask, counts=own.counts * mask[:, None])
        band = with_guide_of(configured, replace(band, observation=own))
        band = self._with_photons_of(its, band, variant)
        return described(band, self._cubes(variant))

    def refusal(self, variant: str, reason: str) -> InputError:
        changes = choices_text(self._recipe.changes(variant))
        return InputError(f"search.alternatives: with {changes}: {reason}")

    @cached_property
    def _photons(self) -> BandPhotons:
        return self._reader.photons(self._name)

    @cached_property
    def _as_read(self) -> CalibratedBand:
        return self._uncalibrated(CONFIGURED)

    def _cubes(self, variant: str) -> Cubes:
        return CubeReader(self._configs[variant]).read(self._name, self._photons)

    def _uncalibrated(self, variant: str) -> CalibratedBand:
        config = self._configs[variant]
        return uncalibrated_band(config, self._name, self._cubes(variant), self._dead)

    def _with_photons_of(
        self, other: Observation, band: CalibratedBand, variant: str
    ) -> CalibratedBand:
        own = band.observation
        if not (np.array_equal(own.mask, other.mask) and np.array_equal(own.counts, other.counts)):
            reason = f"it hides other pixels, which {OTHER_PHOTONS}; mask those pixels for all"
            raise self.refusal(variant, reason)
        return sharing_counts(band, other)


def sharing_counts(band: CalibratedBand, other: Observation) -> CalibratedBand:
    """Return the band with the other's equal cube, so that memory holds it only once."""
    return replace(band, observation=replace(band.observation, counts=other.counts))


def calibrated_or_why_not(band: CalibratedBand) -> CalibratedBand | str:
    """A worker returns its reason, as Ray would bury an exception in its own report."""
    try:
        return calibrated(band)
    except (InputError, FloatingPointError) as error:
        return str(error)


def with_guide_of(configured: CalibratedBand, variant: CalibratedBand) -> CalibratedBand:
    """Return the variant with the configured band's guide, on a sky whose margin may be another."""
    its, own = configured.observation, variant.observation
    if its.guide is None:
        return variant
    guide = cut(its.guide, np.subtract(its.origin, own.origin), own.response.efficiency.shape)
    guide = filled(np.where(guide > 0, guide, np.nan))
    return replace(variant, observation=replace(own, guide=guide))
