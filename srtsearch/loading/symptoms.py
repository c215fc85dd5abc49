"""The reasons for doubt that a band's files give before any fit."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from srtsearch.analysis.band import CalibratedBand
from srtsearch.calibration.timing import search_frequency
from srtsearch.data.observation import Observation
from srtsearch.data.position import Position
from srtsearch.instrument.psf import radii
from srtsearch.readers.cubes import Cubes
from srtsearch.readers.events.timing import frequencies_of
from srtsearch.readers.events.wander import steady_time
from srtsearch.verdict import inputs

# A frequency nearby is named as the pulse from this many sigmas.
LIKELY = 3.5


def with_symptoms(band: CalibratedBand, cubes: Cubes) -> CalibratedBand:
    observation, calibration, symptoms = band.observation, band.calibration, {}
    curve = calibration.found.curve(observation)
    expects_pulse = calibration.finds_target or len(observation.steady) < len(observation.sources)
    if len(band.phases) > 1 and expects_pulse and not curve.is_significant:
        symptoms["no_pulse"] = inputs.no_pulse(curve, pulse_advice(cubes, observation))

    wanders = [each.wander for each in cubes.pointings.values() if each.wander]
    wanders = [each for each in wanders if each.matters(observation.core_width)]
    if wanders:
        share = max(each.share for each in wanders)
        symptoms["unsteady_image"] = inputs.unsteady_image(share, steady_time(wanders))
    # Bursts that are too brief for a spell are not described by the spells' shifts.
    if all(each.bursts <= each.share for each in wanders):
        shifts = tuple((y, x) for each in wanders for y, x in each.shifts.tolist())
        calibration = replace(calibration, shifts=shifts)

    if formula := inputs.approximate_psf(band.detectors, observation, calibration):
        symptoms["approximate_psf"] = formula
    psfs = {band.detectors[i]: cubes.detectors[band.detectors[i]].psf for i in calibration.formulas}
    if guessed := [name for name, psf in psfs.items() if psf and psf.guess]:
        symptoms["unknown_psf"] = inputs.unknown_psf(guessed)
    pulsed = [band.detectors[index] for index in calibration.found.pulsed_psfs]
    if unknown := [name for name in pulsed if not cubes.live[name].per_phase]:
        mean = float(cubes.live[unknown[0]].fractions.mean())
        symptoms["livetime_unknown"] = inputs.livetime_unknown(unknown, mean)
    return replace(band, calibration=calibration, symptoms=symptoms)


def pulse_advice(cubes: Cubes, observation: Observation) -> str:
    """Say what to check. With an ephemeris, name the best frequency near it at the source."""
    binners = [each.binner for each in cubes.pointings.values() if each.binner and each.binner.spin]
    if not binners or not binners[0].ephemeris:
        return "Check how the phases were made."
    image = ndimage.gaussian_filter(observation.counts.sum(axis=(0, 1)) * 1.0, 1.5)
    centre = Position.of(np.unravel_index(image.argmax(), image.shape))
    if observation.sources:
        centre = observation.sources[0]
    searches, frequency = [], float(frequencies_of(binners[0].ephemeris)[0])
    for radius in (max(image.shape) / 16 + 1, max(image.shape) / 4):
        near = radii(image.shape, centre) <= radius
        times, turns = np.hstack([each.arrivals(near) for each in binners])
        searches += [search_frequency(times, turns, frequency)] if len(times) > 10 else []
    if not searches:
        return "Check the ephemeris."
    found = max(searches, key=lambda each: each.sigmas)
    best = f"{frequency + found.offset:.{max(int(np.ceil(-np.log10(found.step))), 1)}f} Hz"
    if found.sigmas >= LIKELY:
        return (
            f"The best frequency nearby is {best} ({found.sigmas:.1f} sigma): correct the "
            "ephemeris's f0 to that."
        )
    return (
        f"Nor is there one within {found.reach:.2g} Hz (the best, {best}, is noise): check the "
        "ephemeris and the barycentring."
    )
