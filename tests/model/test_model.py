from dataclasses import replace

import numpy as np
import pytest
import scenes
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from srtsearch.data.position import Position
from srtsearch.instrument.response import DenseResponse
from srtsearch.kernels.backend import CPU
from srtsearch.model.cost import Cost, Hessian
from srtsearch.model.problem import Problem

seeds = st.integers(0, 10**6)


def point(seed):
    problem = Problem(scenes.random_observation(seed))
    random = np.random.default_rng(seed)
    unknowns, direction = random.uniform(5, 50, (2, problem.pixels + problem.pulsed_flux.size))
    return Cost(problem, 0.01, 0.003), unknowns, direction - 27


@given(seeds)
def test_convolution_equals_the_matrix_of_its_definition(seed):
    response = scenes.random_observation(seed).response
    dense = DenseResponse(scenes.explicit_matrix(response))
    sky = np.random.default_rng(seed).random(dense.efficiency.shape)
    assert_allclose(response.efficiency, dense.efficiency, atol=1e-12)
    box = response.reach_of((2, 3))
    taps = [(2, 3, 1), (3, 3, -0.2), (2, 2, 0.3)]
    assert_allclose(response.stamp(taps, box), dense.stamp(taps, box), atol=1e-10)
    assert response.stamp([(2, 3, 1)], box).sum() == pytest.approx(dense.matrix[:, 2, 3].sum())
    for kind in ("operator", "squared"):
        fast, slow = (getattr(each, kind)(CPU, np.float64) for each in (response, dense))
        images = slow.forward(sky)
        assert_allclose(fast.forward(sky), images, atol=1e-7)
        assert_allclose(fast.adjoint(images), slow.adjoint(images), atol=1e-7)


@given(seeds)
def test_the_adjoint_is_the_transpose(seed):
    response, random = scenes.random_observation(seed).response, np.random.default_rng(seed)
    operator = response.operator(CPU, np.float64)
    sky, images = random.random(response.efficiency.shape), random.random(response.mask.shape)
    assert np.vdot(operator.forward(sky), images) == pytest.approx(
        np.vdot(sky, operator.adjoint(images))
    )


@given(seeds)
def test_the_cost_is_the_formula(seed):
    cost, unknowns, _ = point(seed)
    observation, intensity = cost.problem.observation, cost.problem.split(unknowns)[0]
    flux = cost.problem.fluxes(unknowns)
    matrix = scenes.explicit_matrix(observation.response)
    matrix /= np.maximum(matrix.sum(axis=(0, 3, 4), keepdims=True), 1e-300)
    rate = (np.einsum("cYXyx,YX->cyx", matrix, intensity) + observation.background)[:, None]
    for (y, x), fluxes in zip(map(observation.on_sky, observation.sources), flux, strict=True):
        rate = rate + fluxes[:, None, None] * matrix[:, None, y, x]
    expected, counts = rate * observation.weight[..., None, None], observation.counts
    seen = counts > 0
    total = (expected - counts).sum() - (counts[seen] * np.log(expected[seen] / counts[seen])).sum()
    total += cost.mu * sum((np.diff(intensity, axis=axis) ** 2).sum() for axis in (0, 1))
    per_phase = (counts.sum(axis=(2, 3)) / observation.weight).sum(axis=0)
    total += cost.gamma * ((flux - (per_phase - per_phase.min())) ** 2).sum()
    assert cost.value(unknowns, cost.problem.rate(unknowns)) == pytest.approx(total)


@given(seeds)
def test_derivatives_match_finite_differences(seed):
    cost, unknowns, direction = point(seed)

    def at(method, step):
        moved = unknowns + step * direction
        return method(moved, cost.problem.rate(moved))

    slope = (at(cost.value, 1e-5) - at(cost.value, -1e-5)) / 2e-5
    assert at(cost.gradient, 0) @ direction == pytest.approx(slope, rel=1e-4, abs=1e-2)
    change = (at(cost.gradient, 1e-5) - at(cost.gradient, -1e-5)) / 2e-5
    for exact in (True, False):
        hessian = Hessian(cost, cost.problem.rate(unknowns), exact)
        product = hessian.times(direction.astype(hessian.dtype))
        assert product.dtype == hessian.dtype
        assert_allclose(product, change, atol=1e-4 * np.abs(change).max())


def test_a_fractional_source_is_shifted_and_not_blurred():
    y, x = np.indices((21, 21)) - 10
    observation = scenes.band(psf=np.exp(-(x * x + y * y) / 8)).observation
    image = replace(observation, sources=(Position(9.5, 11.25),)).source_image(0)[0]
    y, x = np.indices(image.shape) + 3
    assert (image * y).sum() == pytest.approx(12.5, abs=0.01)
    assert (image * x).sum() == pytest.approx(14.25, abs=0.01)
    assert (image * (y - 12.5) ** 2).sum() == pytest.approx(4, rel=0.01)
