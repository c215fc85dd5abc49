"""Sigmas beyond the simulations, against laws that are known exactly."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from srtsearch.analysis.detection import significance
from srtsearch.analysis.significance import sigmas_beyond, sigmas_of_sum


@given(st.floats(3, 1000), st.floats(2, 10), st.floats(1e-3, 1e3))
def test_a_sum_has_the_tail_of_poissons_law(mean, distance, weight):
    count = int(mean + distance * mean**0.5)
    # A discrete law's chance lies between those of its neighbouring counts.
    low, high = -special.ndtri_exp(stats.poisson.logsf([count - 1, count], mean))
    found = sigmas_of_sum(weight * (count - mean), np.full(7, weight), np.full(7, mean / 7), 0)
    assert low < found < high


def test_a_sum_of_both_signs_has_the_tail_of_skellams_law_and_a_gaussian_its_own():
    weights, means = np.array([1.0, -1]), np.array([4.0, 30])
    exact = -special.ndtri(stats.skellam.sf([9, 10], *means))
    assert exact[0] < sigmas_of_sum(10 + 26, weights, means, 0) < exact[1]
    assert sigmas_of_sum(70, 0 * weights, means, 100) == pytest.approx(7)
    assert sigmas_of_sum(-5, weights, means, 2) == pytest.approx(-5 / 6)
    assert 30 < sigmas_of_sum(1e6, weights, means, 0) < np.inf


@pytest.mark.parametrize(("law", "least"), [("exponential", 0.8), ("normal", 0)])
def test_a_continued_tail_raises_no_more_false_alarms_than_it_says(law, least):
    nulls = getattr(np.random.default_rng(0), law)(size=(300, 99))
    levels = np.linspace(0, 25, 60)
    # For each set of simulations, the value from which it would claim 3 sigma.
    claims = [np.interp(3, [sigmas_beyond(each, own) for each in levels], levels) for own in nulls]
    rate = (stats.expon if law == "exponential" else stats.norm).sf(claims).mean()
    assert least < rate / special.ndtr(-3) < 1.2


def test_sigmas_follow_the_rank_and_then_rise_beyond_it():
    nulls = list(np.random.default_rng(0).normal(size=(99, 3)))
    found = [significance(np.full(3, each), nulls) for each in (-3, 2, 5, 50)]
    assert found[0] == (1, 0)
    assert found[1][1] == pytest.approx(-special.ndtri(found[1][0]))
    assert found[2][0] == found[3][0] == 0.01
    assert 3 < found[2][1] < 5 < found[3][1]
