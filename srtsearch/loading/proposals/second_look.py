"""What `init` adds once it has seen a band calibrated: refining from stars, streaks and gaps."""

from srtsearch.calibration.gaps import gaps_in
from srtsearch.calibration.plan import plan_of
from srtsearch.calibration.pulse import SIGNIFICANT
from srtsearch.calibration.star_psf import FEWEST, field_stars
from srtsearch.config.detectors import long_psf
from srtsearch.config.writing import Draft
from srtsearch.loading.band import streak_of
from srtsearch.model.observation import Observation
from srtsearch.readers.cubes import Cubes
from srtsearch.readers.missions import mission_of


def add_what_shows(draft: Draft, band: str, cubes: Cubes, observation: Observation) -> None:
    has_stars = _has_stars_and_no_pulse(observation)
    for index, (name, image) in enumerate(cubes.images.items()):
        if name not in draft.settings["detectors"]:
            continue
        mission = mission_of(image.header)
        if (mission is None or mission.frames) and streak_of(observation, index, image):
            draft.set(("detectors", name, "streak"), "auto", "the CCD's readout streak shows")
        for section in (("detectors", name), ("bands", band, "detectors", name)):
            keys = (*section, "mask")
            if keys in draft.comments and draft.get(keys) != "auto" and gaps_in(observation, index):
                draft.set(keys, [draft.get(keys), "auto"], "the file misses some dead pixels")
            keys = (*section, "psf")
            if has_stars and keys in draft.comments:
                psf = long_psf(draft.get(keys))
                if not psf.keys() & {"pulsed", "refine"}:
                    comment = f"{draft.comments[keys]}; the field's stars mend it"
                    draft.set(keys, {**psf, "refine": "stars"}, comment)


def _has_stars_and_no_pulse(observation: Observation) -> bool:
    plan = plan_of(observation)
    if plan.curve(observation).sigmas >= SIGNIFICANT:
        return False
    if len(observation.sources) > FEWEST:
        return True
    return len(field_stars(observation, plan.locate)[1]) >= FEWEST
