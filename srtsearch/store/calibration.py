"""A calibration among the labels and arrays of observation.npz.

Each format has added keys. Where one is missing, its default is what the earlier format meant.
"""

from typing import Any

from srtsearch.calibration.calibration import Calibration, Instrument
from srtsearch.calibration.levels import Level
from srtsearch.calibration.pulse import Focus
from srtsearch.calibration.pulsed_psf import PulsedPsf
from srtsearch.calibration.refine import Ellipse, Refinement
from srtsearch.calibration.stages import (
    FarWings,
    Found,
    Levels,
    Pulsar,
    PulsedPsfs,
    RefineFromStars,
    RefineOnTarget,
    Stage,
    Stars,
    Streaks,
    Target,
    Widths,
)
from srtsearch.calibration.streak import Streak
from srtsearch.data.observation import Observation
from srtsearch.instrument.profile import Exponential, King, Profile
from srtsearch.instrument.psf import Psf
from srtsearch.instrument.response import ConvolutionResponse
from srtsearch.store.psfs import psf_arrays, read_psf

Labels = dict[str, Any]


def calibration_labels(calibration: Calibration, arrays: dict[str, Any]) -> Labels:
    """Return what analysis.json's record of the calibration lacks. Its PSFs go into `arrays`."""

    def kept(psf: Psf, name: str) -> tuple[str, tuple[int, int]]:
        arrays.update(psf_arrays(psf, name))
        return name, psf.centre

    found, on_target = calibration.found, calibration.stage(RefineOnTarget)
    given: dict[int, Psf] = {}
    for stage in (on_target, calibration.stage(RefineFromStars)):
        given |= stage.given if stage else {}
    pulsed = {
        index: {
            **vars(each),
            "template": each.template and kept(each.template, f"template{index}"),
            "mission": each.mission and [vars(term) for term in each.mission.terms],
        }
        for index, each in found.pulsed_psfs.items()
    }
    return {
        "focus": found.focus,
        "streaks": calibration.streaks,
        "locate": calibration.finds_target,
        "pulsed_psfs": pulsed,
        "refine": {index: kept(psf, f"given{index}") for index, psf in given.items()},
        "from_stars": sorted(calibration.refined_from_stars),
        "formulas": on_target.formulas if on_target else (),
        "stars": found.fixed_sources if calibration.finds_stars else None,
        "widens": calibration.stage(Widths) is not None,
        "exposures": list(found.exposures),
        "lowered": calibration.lowered,
    }


def read_calibration(labels: Labels, arrays: Any, observation: Observation) -> Calibration:
    record = labels.get("calibration", {})
    detectors = dict(enumerate(record.get("detectors", {}).values()))
    stars = labels.get("stars")
    found = Found(
        focus=_focus(labels),
        fixed_sources=len(observation.sources) if stars is None else stars,
        refinements={i: _refinement(d["refined"]) for i, d in detectors.items() if d["refined"]},
        pulsed_psfs={
            int(i): _pulsed_psf(each, arrays) for i, each in labels["pulsed_psfs"].items()
        },
        backgrounds={i: _level(d) for i, d in detectors.items() if d["background_found"]},
        exposures={i: d["exposure"] for i, d in detectors.items() if d["exposure_found"]},
    )
    instruments = tuple(map(_instrument, detectors.values()))
    has_formula = any(each.is_formula for each in instruments)
    return Calibration(
        stages=tuple(_stages(labels, arrays, observation, has_formula)),
        found=found,
        instruments=instruments,
        may_pile_up=record.get("may_pile_up", True),
        shifts=tuple((y, x) for y, x in record.get("shifts", ())),
    )


def _stages(
    labels: Labels, arrays: Any, observation: Observation, has_formula: bool
) -> list[Stage]:
    stages: list[Stage] = [PulsedPsfs(), FarWings()]
    finds_stars = labels.get("stars") is not None
    given = _given_psfs(labels, arrays, observation)
    from_stars = {index: given.pop(index) for index in labels.get("from_stars", ())}
    exposures = tuple(labels.get("exposures", ()))
    if streaks := labels.get("streaks"):
        stages.append(Streaks({int(index): Streak(*each) for index, each in streaks.items()}))
    if labels.get("locate"):
        stages += [Pulsar(), Target(finds_stars, has_formula)]
    if from_stars:
        stages.append(RefineFromStars(from_stars))
    if given:
        stages.append(RefineOnTarget(given, tuple(labels.get("formulas", ()))))
    if finds_stars:
        stages.append(Stars())
    if labels.get("widens") and (finds_stars or observation.sources):
        stages.append(Widths())
    if observation.free_backgrounds or exposures:
        stages.append(Levels(exposures, tuple(labels.get("lowered", ()))))
    return stages


def _given_psfs(labels: Labels, arrays: Any, observation: Observation) -> dict[int, Psf]:
    """Format 1 only notes that a PSF was refined, so the refined one stands for the given one."""
    noted = {
        index: None
        for index, name in enumerate(labels["detectors"])
        if any(note.startswith(f"detectors.{name}.psf: refined") for note in labels["notes"])
    }
    given = {}
    for key, kept in labels.get("refine", noted).items():
        assert isinstance(observation.response, ConvolutionResponse)
        given[int(key)] = read_psf(arrays, *kept) if kept else observation.response.psfs[int(key)]
    return given


def _focus(keys: Labels) -> Focus | None:
    return Focus(*keys["focus"]) if keys.get("focus") else None


def _pulsed_psf(keys: Labels, arrays: Any) -> PulsedPsf:
    template, terms = keys.get("template"), keys.get("mission") or ()
    profile = Profile(tuple((King if "index" in each else Exponential)(**each) for each in terms))
    return PulsedPsf(
        on=tuple(keys["on"]),
        off=tuple(keys["off"]),
        denoise=keys["denoise"],
        focus=_focus(keys),
        faint=keys.get("faint", False),
        template=read_psf(arrays, *template) if template else None,
        extends=keys.get("extends", False),
        offset=tuple(keys.get("offset", (0.0, 0.0))),
        mission=profile if terms else None,
        beyond=keys.get("beyond"),
    )


def _level(detector: Labels) -> Level:
    if not (keys := detector.get("background_level")):
        return Level(*[detector["background"]] * 3)
    low, high = keys["range"]
    return Level(keys["value"], low, high, is_outside=keys["sky"] == "around the field")


def _refinement(keys: Labels) -> Refinement:
    oval = Ellipse(**keys["ellipse"]).oval if keys.get("ellipse") else (0.0, 0.0)
    return Refinement(keys["y"], keys["x"], keys["blur"], oval=oval, stars=keys.get("stars"))


def _instrument(keys: Labels) -> Instrument:
    return Instrument(
        psf=keys["psf"],
        livetime=tuple(keys["livetime"]),
        livetime_origin=keys["livetime_origin"],
        exposure=keys["exposure"],
        gaps_sought=keys.get("gaps_sought", False),
        has_halves=keys.get("has_halves", False),
    )
