import gc
import os
import shutil
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from multiprocessing import get_context
from pathlib import Path
from unittest.mock import Mock

import emulated_gpu
import gpu_cases
import pytest
import scipy.linalg  # noqa: F401 (loads the BLAS libraries that are limited below)
from here import Here, in_turn
from hypothesis import settings
from threadpoolctl import threadpool_limits

from srtsearch.environment import RARE_COLLECTIONS
from srtsearch.errors import SrtsearchError
from srtsearch.kernels.backend import gpu_backend
from srtsearch.tracking.store import OFFLINE

# Before any test imports MLflow or Ray.
os.environ.update(OFFLINE, RAY_USAGE_STATS_ENABLED="0")
threadpool_limits(1)
gc.set_threshold(RARE_COLLECTIONS)
os.environ.pop("MLFLOW_TRACKING_URI", None)

settings.register_profile("quick", max_examples=25, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Give each test its tier by the fixtures that it needs, and its turn.

    Tests that start Ray take turns, to share one sweep and see only their own files. So do those
    of the emulated card, which takes long to build its kernels.
    """
    for item in items:
        fixtures = set(item.fixturenames)
        is_emulated = "emulated" in item.nodeid or {"emulated", "on_gpu"} & fixtures
        if is_emulated or "tutorial" in fixtures:
            item.add_marker(pytest.mark.slow)
        if {"swept", "tutorial"} & fixtures or item.get_closest_marker("ray"):
            item.add_marker(pytest.mark.xdist_group("ray"))
        elif is_emulated:
            item.add_marker(pytest.mark.xdist_group("emulated"))


@pytest.fixture(scope="session")
def data():
    """Reference observations, which are too large to ship and not all ours."""
    folder = Path(os.environ.get("SRTSEARCH_TEST_DATA", "missing"))
    if not folder.is_dir():
        pytest.skip("SRTSEARCH_TEST_DATA does not name the folder of reference data")
    return folder


@pytest.fixture(scope="session")
def emulated():
    """Calls a function of `gpu_cases` with the real CuPy on an emulated card."""
    if not emulated_gpu.is_possible():
        pytest.skip("an emulated GPU needs Linux, g++ and CuPy")
    with ProcessPoolExecutor(1, get_context("spawn"), emulated_gpu.install) as process:
        yield lambda *call: process.submit(gpu_cases.on_the_gpu, *call).result()


@pytest.fixture(scope="session", params=["emulated", "hardware"])
def on_gpu(request):
    """The same, and on a real card."""
    if request.param == "emulated":
        return request.getfixturevalue("emulated")
    try:
        gpu_backend()
    except SrtsearchError:
        pytest.skip("needs a GPU and CuPy")
    return gpu_cases.on_the_gpu


@pytest.fixture(scope="session")
def swept(tmp_path_factory):
    """A finished two-band sweep, made by the command line while its sockets were traced."""
    from processes import traced_sweep

    return traced_sweep(tmp_path_factory.mktemp("swept"))


@pytest.fixture
def copy(swept, tmp_path):
    """A private copy of that sweep's output folder, with its store."""
    return Path(shutil.copytree(swept.out, tmp_path / "moved runs?%20"))


@pytest.fixture
def in_this_process(monkeypatch):
    """`run` and `batch` without Ray or MLflow."""
    monkeypatch.setattr("srtsearch.store.errand.Errand.here", in_turn)
    for step in ("run", "batch"):
        monkeypatch.setattr(f"srtsearch.steps.{step}.connected", lambda *_: nullcontext(Here()))
    for step in ("run", "conclude"):
        monkeypatch.setattr(f"srtsearch.steps.{step}.tracking", lambda *_: nullcontext())
    monkeypatch.setattr("srtsearch.steps.batch.tracker", lambda: nullcontext(Mock()))
