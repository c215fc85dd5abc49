"""Each compiled loop and each CUDA kernel against a plain expression."""

import os
import subprocess
import sys
from copy import deepcopy
from functools import partial

import gpu_cases as cases
import numpy as np
import plain_kernels as plain
import pytest
import scenes
import scipy.fft
import scipy.ndimage
import scipy.sparse
from filelock import FileLock
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from srtsearch.kernels import bfgs, threads
from srtsearch.kernels.backend import CPU
from srtsearch.kernels.blurring import blurred
from srtsearch.kernels.convolution import CompiledFilter
from srtsearch.kernels.mixtures import photons_per_amount
from srtsearch.kernels.projection import line_sums
from srtsearch.model.cost import Cost
from srtsearch.model.problem import Problem
from srtsearch.solvers import newton

SEEDS, PRECISIONS = st.integers(0, 10**6), st.sampled_from([np.float32, np.float64])


def assert_close(found, wanted, dtype=np.float64, units=300):
    assert np.shape(found) == np.shape(wanted)
    assert_allclose(found, wanted, 0, units * np.finfo(dtype).eps * np.abs(wanted).max())


def both(twins, *arguments):
    """The result and then the arguments, which may have changed, of the loop and the plain form."""
    copies = deepcopy(arguments)
    return (twins.loop(*arguments), *arguments), (twins.twin(np, *copies), *copies)


@pytest.fixture(scope="module", params=["cpu", "emulated"])
def run(request):
    if request.param == "emulated":
        return request.getfixturevalue("emulated")
    return lambda case, *arguments: case(CPU, *arguments)


def compared(run, name, dtype, *arguments):
    """Checks a kernel's result and its changes to the arguments, and returns them all."""
    found = run(cases.called, name, arguments)
    copies = [np.array(each) if isinstance(each, list) else deepcopy(each) for each in arguments]
    wanted = [getattr(plain, name.split(":")[1])(*copies), *copies]
    for ours, theirs in zip(found, wanted, strict=True):
        if np.size(theirs) > 1:
            assert_close(np.asarray(ours, float), np.asarray(theirs, float), dtype)
    return found


def filter_parts(random, dtype, planes, longest):
    grid = tuple(scipy.fft.next_fast_len(int(n), True) for n in random.integers(1, longest, 2))
    before, after = (
        random.random((n, *random.integers(1, np.add(grid, 1)))).astype(dtype) for n in planes[::2]
    )
    spectra = scipy.fft.rfft2(random.normal(size=(planes[1], *grid)).astype(dtype))
    return before, spectra, grid, after


@given(SEEDS, PRECISIONS, st.sampled_from([(1, 1, 1), (1, 3, 3), (3, 3, 1), (2, 2, 2)]))
def test_convolution(run, seed, dtype, planes):
    random = np.random.default_rng(seed)
    for longest in (4, 20, 130):
        parts = filter_parts(random, dtype, planes, longest)
        for shape in (parts[0].shape, parts[0].shape[1:]):
            images = random.random(shape).astype(dtype)
            images.flags.writeable = False
            found = run(cases.filtered, images, *parts)
            assert found.dtype == dtype
            assert_close(found, plain.filtered(images, *parts), dtype, 2000)


@given(SEEDS, PRECISIONS, st.sampled_from([(3, 900), (40, 7), (1, 1)]), st.floats(0, 1))
def test_sparse_matrices(run, seed, dtype, shape, density):
    random = np.random.default_rng(seed)
    pattern = scipy.sparse.csr_array(random.random(shape) < density, dtype=np.float32)
    values, right, left = (random.random(n).astype(dtype) for n in (pattern.nnz, *shape[::-1]))
    matrix = scipy.sparse.csr_array((values, pattern.indices, pattern.indptr), shape).toarray()
    found = run(cases.sparse_products, pattern, values, right, left)
    assert_close(found[0], matrix @ right, dtype)
    assert_close(found[1], left @ matrix, dtype)


def test_a_filter_refuses_what_it_would_read_beyond():
    ones, spectra = np.ones((1, 4, 4)), np.ones((1, 4, 3), complex)
    with pytest.raises(ValueError, match="prime factor"):
        CompiledFilter(ones, np.ones((1, 7, 3), complex), (7, 4), ones)
    with pytest.raises(ValueError, match="fit"):
        CompiledFilter(np.ones((1, 5, 4)), spectra, (4, 4), ones)
    with pytest.raises(ValueError, match="reshape"):
        CompiledFilter(ones, spectra, (4, 4), ones)(np.ones((3, 4)))


@given(SEEDS, st.integers(2, 5))
def test_threads_change_no_bit(seed, cores):
    random = np.random.default_rng(seed)
    parts = filter_parts(random, np.float32, (2, 2, 1), 130)
    loop, images = CompiledFilter(*parts), random.random(parts[0].shape)
    alone, wide = loop(images), random.random((2, 5, 600))
    observation = scenes.band({"margin": 12}).observation
    fit = partial(newton.solve, Cost(Problem(observation), 1e-2, 0))
    blur = partial(blurred, wide, 2, "nearest")
    unknowns, smooth = fit(max_passes=20).unknowns, blur()
    with pytest.MonkeyPatch.context() as patch, threads.on_cores(cores):
        patch.setattr(threads, "VALUES_PER_THREAD", 1)
        assert_array_equal(loop(images), alone)
        assert_array_equal(fit(max_passes=20).unknowns, unknowns)
        assert_array_equal(blur(), smooth)
        assert list(threads.in_order(str, range(11), 99)) == list(map(str, range(11)))


@given(SEEDS, PRECISIONS, st.integers(1, 40), st.integers(1, 40))
def test_differences(run, seed, dtype, height, width):
    image, scale, *links = np.random.default_rng(seed).random((4, height, width)).astype(dtype)
    down, across = links[0].ravel()[width:], links[1].ravel()[1:]
    across[width - 1 :: width] = 0
    for diagonals in (None, np.array(links)[:, 1:, 1:].copy()):
        compared(run, "differences:penalty_times", dtype, image, scale, down, across, diagonals)


@given(SEEDS, st.sampled_from(["constant", "nearest"]), st.floats(0.2, 30))
def test_blurring(seed, mode, sigma):
    random = np.random.default_rng(seed)
    images = random.random((2, *random.integers(1, 330, 2)))
    for corner in (0, np.nan):
        images[0, 0, 0] = corner
        wanted = scipy.ndimage.gaussian_filter(images, sigma, mode=mode, axes=(1, 2))
        assert_allclose(blurred(images, sigma, mode), wanted, atol=1e-13)


@given(SEEDS)
def test_mixtures(seed):
    random = np.random.default_rng(seed)
    shapes = scipy.sparse.csr_array(random.normal(size=(30, 4)).clip(min=0))
    parts = (shapes.data, shapes.indices, shapes.indptr)
    found, wanted = both(photons_per_amount, parts, random.random(4), *random.random((2, 30)))
    assert_close(found[0], wanted[0])


@given(SEEDS)
def test_projection(seed):
    random = np.random.default_rng(seed)
    image = random.random(random.integers(1, 9, 2))
    found, wanted = both(line_sums, image, *random.integers(-8, 20, (2, 2, 30)) / 4)
    assert_close(found[0], wanted[0])


@given(SEEDS, PRECISIONS, st.sampled_from([9, 2500]), st.integers(0, bfgs.MEMORY - 1))
def test_a_pass_of_bfgs(run, seed, dtype, size, row):
    random = np.random.default_rng(seed)
    moves = random.normal(size=(bfgs.MEMORY, size)).astype(dtype)
    slope = random.normal(size=size) - 0.4 * moves[row]
    changes = np.vstack((moves * random.uniform(0.5, 2, size), slope)).astype(dtype)
    lowest = -random.exponential(1, size).astype(dtype) * (random.random(size) > 0.2)
    state = (0 * lowest, lowest, random.random(size) < 0.1, 0 * lowest, moves, changes)

    numbers, *state, _ = compared(run, "bfgs:advance", dtype, *state, row)

    scales = (moves * changes[:-1]).sum(axis=1, dtype=float) ** -0.5 * random.choice([0, 1, 1], 5)
    form = bfgs.compact_form(numbers[2:], scales, row)
    assert_close(form, plain.compact_form(numbers[2:], scales, row))
    rest = compared(run, "bfgs:unexplained", dtype, form.tolist(), state[5], state[3])[0]
    compared(run, "bfgs:aim", dtype, 0.7 * rest, 1.3, form.tolist(), *state, row)


def in_a_new_process(before="", **variables):
    """What a loop gives, and what is said meanwhile."""
    program = (
        f"import numpy as np; from srtsearch.kernels import compiling; {before}\n"
        "from srtsearch.kernels.projection import line_sums\n"
        "print(*line_sums(np, np.ones((2, 2)), np.zeros((2, 1)), np.eye(2)))"
    )
    done = subprocess.run(
        [sys.executable, "-c", program], env=os.environ | variables, capture_output=True, text=True
    )
    assert done.stdout == "2.0\n", done.stderr
    return done.stderr


def test_loops_run_where_nothing_can_be_kept():
    nowhere = {
        "NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator",
        "NUMBA_CACHE_DIR": os.devnull + "/cache",
    }
    assert not in_a_new_process(**nowhere)


@pytest.mark.slow
def test_loops_run_whatever_is_wrong_with_their_cache(tmp_path):
    cache = {"NUMBA_CACHE_DIR": str(tmp_path)}
    assert not in_a_new_process(**cache)
    (index,), (lock,) = tmp_path.rglob("*.nbi"), tmp_path.rglob("*.lock")
    with FileLock(lock):
        assert f"delete {lock}" in in_a_new_process("compiling.LOCK_SECONDS = 0.1", **cache)
    index.write_bytes(b"")
    assert "compiling afresh" in in_a_new_process(**cache)
    assert not index.exists()
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (500, 500))"
    assert "File too large" in in_a_new_process(full, **cache)
