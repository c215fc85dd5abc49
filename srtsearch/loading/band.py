"""From a configuration to bands that are ready to fit: read, then calibrate."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from srtsearch import limits
from srtsearch.calibration.faint_psf import CLEAR
from srtsearch.calibration.gaps import find_gaps
from srtsearch.calibration.hidden import hidden_sources
from srtsearch.calibration.locate import locate_pulsar, locate_source
from srtsearch.calibration.plan import Plan, detector_curve
from srtsearch.calibration.profile_fit import clean_star
from srtsearch.calibration.pulse import SIGNIFICANT, STRONG, LightCurve, find_pulse, pulsed_image
from srtsearch.calibration.pulsed_psf import PulsedPsf
from srtsearch.calibration.stars import APART
from srtsearch.calibration.streak import Streak, find_streak
from srtsearch.config.detectors import PsfConfig
from srtsearch.config.schema import Config
from srtsearch.errors import InputError
from srtsearch.loading.notes import described, pulse_advice
from srtsearch.model.backend import CPU
from srtsearch.model.observation import Observation
from srtsearch.model.profile import Profile
from srtsearch.model.response import ConvolutionResponse
from srtsearch.readers.assemble import assemble
from srtsearch.readers.band import Band
from srtsearch.readers.cubes import CubeReader, Cubes
from srtsearch.readers.events.folding import phase_bins
from srtsearch.readers.fits_file import Image
from srtsearch.readers.missions import mission_of
from srtsearch.readers.sky import pixel_arcsec, pixel_of


def load_bands(config: Config, names: Sequence[str]) -> list[Band]:
    reader = CubeReader(config)
    return [load_band(config, name, reader.read(name)) for name in names]


def load_band(config: Config, name: str, cubes: Cubes | None = None) -> Band:
    cubes = cubes or CubeReader(config).read(name)
    band = assemble(config, name, cubes, clean_star, find_gaps)
    observation = _with_sources(band.observation, config, cubes)
    curve = pulse_of(config, cubes, observation.counts)
    if config.finds_stars and observation.sources:
        observation, curve = _with_pulsar(observation, curve)
    plan = _plan(config, name, cubes, observation, curve)
    if config.source == "all" and curve.sigmas < SIGNIFICANT:
        # No search finds a source that a mask hides, but its wings are still there.
        hidden = hidden_sources(observation, cubes.counts.sum(axis=(0, 1)))
        observation = replace(observation, sources=hidden, steady=tuple(range(1, len(hidden))))
        plan = replace(plan, locate=not hidden, stars=len(hidden))
    observation, measured = plan.calibrated(observation)
    if not observation.source_efficiency.all():
        raise InputError("source: it has no exposure; to hide a piled-up core, use 'mask' instead")
    band = described(replace(band, observation=observation), cubes, measured)
    notes = list(band.notes)
    return replace(band, observation=_explicable(observation, notes), notes=tuple(notes))


def pulse_of(config: Config, cubes: Cubes, counts: np.ndarray) -> LightCurve:
    """At the first source if it is named and pulsed, and otherwise wherever it is clearest."""
    pulsed = [each.pulsed for each in config.named_sources or ()]
    at = _source_pixels(config, cubes)[0] if pulsed[:1] == [True] else None
    return find_pulse(counts, cubes.weight, at)


def first_recipe(cubes: Cubes, curve: LightCurve) -> PulsedPsf:
    """The ON and OFF phases to show: those of the first pulsed PSF, or else automatic ones."""
    pulsed = (
        (key, each.psf) for key, each in cubes.detectors.items() if each.psf and each.psf.pulsed
    )
    recipes = (_phase_recipe(psf, cubes.phases, f"detectors.{key}.psf") for key, psf in pulsed)
    return replace(next(recipes, PulsedPsf()), focus=curve.focus)


def streak_of(observation: Observation, detector: int, image: Image) -> Streak | None:
    mission = mission_of(image.header)
    return find_streak(observation, detector, has_halves=bool(mission and mission.halves))


def _source_pixels(config: Config, cubes: Cubes) -> list[tuple[float, float]]:
    """On the band's grid. For images, `x` and `y` are pixels of the first file."""
    pixels = []
    for position in config.named_sources or ():
        given = pixel_of(position, cubes.grid.reference.wcs, "source")
        y, x = cubes.grid.index_of(given).tolist()
        if not (-0.5 <= y < cubes.grid.shape[0] - 0.5 and -0.5 <= x < cubes.grid.shape[1] - 0.5):
            low = np.add(cubes.grid.corner, 1)
            high = low + np.multiply(cubes.grid.shape, cubes.grid.step) - 1
            raise InputError(
                f"source: x={given[1] + 1:.6g}, y={given[0] + 1:.6g} is outside the field, "
                f"in which x runs from {low[1]} to {high[1]} and y from {low[0]} to {high[0]}"
            )
        pixels.append((y, x))
    return pixels


def _with_sources(observation: Observation, config: Config, cubes: Cubes) -> Observation:
    top, left = observation.origin
    sources = tuple(
        (round(y + top, 4), round(x + left, 4)) for y, x in _source_pixels(config, cubes)
    )
    if any(math.dist(*two) < 0.5 for two in combinations(sources, 2)):
        raise InputError(
            "source: two sources lie within half a pixel, so they cannot be told apart"
        )
    steady = tuple(
        index for index, each in enumerate(config.named_sources or ()) if not each.pulsed
    )
    observation = replace(observation, sources=sources, steady=steady)
    if len(observation.leading) * observation.counts.size > limits.PULSED_VALUES:
        raise InputError(
            f"source: {len(observation.leading)} pulsed sources are too many for a cube of this "
            "size; give the steady ones pulsed: false"
        )
    return observation


def _with_pulsar(observation: Observation, curve: LightCurve) -> tuple[Observation, LightCurve]:
    """`all` also stands for a pulsar that is not named. It comes first; the rest are steady."""
    anywhere = find_pulse(observation.counts, observation.weight)
    if anywhere.sigmas < SIGNIFICANT:
        return observation, curve
    place = locate_pulsar(observation.counts, observation.weight, anywhere)
    y, x = np.add(place, observation.origin).tolist()
    # A faint pulse only says roughly where it is.
    blur = anywhere.focus.width if anywhere.focus and anywhere.sigmas < STRONG else 1.5
    reach = APART * max(observation.core_width, blur)
    if any(math.dist((y, x), each) < reach for each in observation.sources):
        return observation, curve
    if all(np.count_nonzero(each) > 1 for each in observation.response.typical_psfs()):
        y, x = locate_source(observation, anywhere)
    steady = tuple(range(1, len(observation.sources) + 1))
    return replace(observation, sources=((y, x), *observation.sources), steady=steady), anywhere


def _plan(
    config: Config, band: str, cubes: Cubes, observation: Observation, curve: LightCurve
) -> Plan:
    pulsed, refine, named = {}, {}, config.named_sources
    formulas, from_stars = [], []
    for index, (name, detector) in enumerate(cubes.detectors.items()):
        psf, key = detector.psf, f"detectors.{name}.psf"
        if psf and psf.pulsed:
            count = len(observation.sources)
            states = (
                [True] if named is None else [s not in observation.steady for s in range(count)]
            )
            if states[:1] != [True] or any(states[1:]):
                raise InputError(
                    f"{key}: a pulsed PSF needs a first source that is pulsed, and no other"
                )
            pulsed[index] = _pulsed_recipe(psf, key, band, cubes, observation, index, curve)
        elif psf and psf.refine:
            if named == () and psf.refine is True:
                raise InputError(f"{key}: refine needs a point source")
            assert isinstance(observation.response, ConvolutionResponse)
            refine[index] = observation.response.psfs[index]
            if not (psf.file or psf.files):
                formulas.append(index)
            has_pulsar = curve.sigmas >= SIGNIFICANT and named != ()
            if psf.refine == "stars" or (psf.refine == "auto" and not has_pulsar):
                from_stars.append(index)
    exposures = [i for i, each in enumerate(cubes.detectors.values()) if each.exposure == "auto"]
    return Plan(
        focus=curve.focus,
        locate=named is None,
        pulsed=pulsed,
        refine=refine,
        formulas=tuple(formulas),
        from_stars=tuple(from_stars),
        streaks={
            index: streak
            for index, (name, detector) in enumerate(cubes.detectors.items())
            if detector.streak == "auto"
            and (streak := streak_of(observation, index, cubes.images[name]))
        },
        stars=len(observation.sources) if config.finds_stars else None,
        # The first detector sets the scale.
        exposures=tuple(index for index in exposures if index),
        widens=config.smoothing == "steered",
    )


def _pulsed_recipe(
    psf: PsfConfig,
    key: str,
    band: str,
    cubes: Cubes,
    observation: Observation,
    index: int,
    curve: LightCurve,
) -> PulsedPsf:
    """Once the pulse has proved clear enough in this detector."""
    own, counts = detector_curve(observation, index, curve), observation.counts
    if len(cubes.phases) == 1:
        raise InputError(
            f"{key}: band {band} has one phase, so no significant pulse to make a PSF from; give "
            "phases, "
            "or a PSF file, psf: mission or {fwhm, hpd}"
        )
    if (weakest := min(own, curve, key=lambda each: each.sigmas)).sigmas < SIGNIFICANT:
        advice = (
            pulse_advice(cubes, observation)
            if curve.sigmas < SIGNIFICANT
            else "The other detectors show it."
        )
        raise InputError(
            f"{key}: band {band} has no significant pulse to make a PSF from ({weakest}; "
            f"{SIGNIFICANT:g} needed). {advice} Or give a PSF file"
        )
    y, x = -list(cubes.pointings.values())[index].placement.fraction
    recipe = replace(
        _phase_recipe(psf, cubes.phases, key),
        focus=curve.focus,
        faint=psf.denoised and own.sigmas < CLEAR,
        offset=(float(y), float(x)),
        with_steady=True,
        mission=_mission_profile(list(cubes.images.values())[index]),
    )
    difference = pulsed_image(
        counts[[index]], cubes.weight[[index]], recipe.profile(counts, cubes.weight)
    )[0]
    if (difference * (curve.focus.weights(counts.shape[2:]) if curve.focus else 1)).sum() <= 0:
        raise InputError(f"{key}: the ON phases are no brighter than the OFF phases")
    return recipe


def _mission_profile(image: Image) -> Profile | None:
    """In pixels."""
    mission, pixel = mission_of(image.header), pixel_arcsec(image.wcs)
    if mission is None or mission.profile is None or pixel is None:
        return None
    return mission.profile.reshaped(1 / float(pixel.mean()))


def _explicable(observation: Observation, notes: list[str]) -> Observation:
    """Without the pixels that no model can light: one photon there would make the cost infinite."""
    response = observation.response
    lit = response.operator(CPU, np.float64).forward(np.ones(response.efficiency.shape))
    dark = observation.mask & (lit <= 1e-12 * lit.max()) & (observation.background == 0)
    if not dark.any():
        return observation
    notes.append(f"masked {dark.sum()} pixels that neither the response nor a background reaches")
    mask = observation.mask & ~dark
    return replace(observation, mask=mask, counts=observation.counts * mask[:, None])


def _phase_recipe(psf: PsfConfig, phases: np.ndarray, key: str) -> PulsedPsf:
    """A phase belongs to the range that holds its middle."""
    chosen = []
    for name, ranges in (("on_phases", psf.on_phases), ("off_phases", psf.off_phases)):
        inside = phase_bins(phases.mean(axis=1), np.array(ranges)) >= 0 if ranges else np.zeros(0)
        if ranges and not 0 < inside.sum() < len(phases):
            raise InputError(f"{key}.{name}: must hold the middle of some phases, but not of all")
        chosen.append(tuple(np.flatnonzero(inside).tolist()))
    if set(chosen[0]) & set(chosen[1]):
        raise InputError(f"{key}: on_phases and off_phases overlap")
    return PulsedPsf(chosen[0], chosen[1], psf.denoised)
