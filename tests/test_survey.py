"""A few scenes of the survey, through `init` and `run`."""

import numpy as np
import pytest
import survey
from faults import FAULTS, case
from numpy.testing import assert_allclose, assert_array_equal
from population import FAMILIES, draw


def test_scenes_follow_their_seed_and_cover_what_real_data_vary():
    scenes = [draw(0, number) for number in range(32)]
    assert_array_equal(draw(0, 5).counts, scenes[5].counts)
    assert not np.array_equal(draw(1, 5).nebula, scenes[5].nebula)
    assert {scene.family for scene in scenes} == set(FAMILIES) - {"real"}
    assert {scene.target for scene in scenes} == {"pulsed", "steady", "none"}
    starless = draw(0, 7, starless=True)
    assert starless.points == ()
    assert_allclose(starless.counts.mean(), starless.background, rtol=0.2)


def test_a_third_of_the_scenes_have_a_fault_and_each_comes_in_turn():
    faults = [case(0, number).fault for number in range(0, 3 * len(FAULTS), 3)]
    assert sorted(faults) == sorted(FAULTS)
    assert not case(0, 1).fault


@pytest.mark.ray
@pytest.mark.long
def test_a_small_survey_beats_the_counts_and_tuned_richardson_lucy(tmp_path):
    outcomes = survey.surveyed(survey.arguments(["--seed=0", "--scenes=2", f"--out={tmp_path}"]))
    ours, lucy, counts = (
        np.array([each.error for each in outcomes[name]])
        for name in (survey.OURS, survey.LUCY, "counts")
    )
    assert (ours < counts).all()
    assert (ours / lucy).prod() < 1
    assert [row[0] for row in survey.family_rows(outcomes)][:3] == [*FAMILIES[:2], "all nebulae"]
    survey.gallery(outcomes).savefig(tmp_path / "gallery.png")
