"""Real Ray with one logical GPU, behind which is the real CuPy on an emulated card."""

import json
import logging
import os
from contextlib import contextmanager, nullcontext
from pathlib import Path

import emulated_gpu
import pytest
import scenes
from common import grid_search

import srtsearch
from srtsearch.cluster.session import ray_session
from srtsearch.config.schema import ComputeConfig
from srtsearch.environment import variables
from srtsearch.search.evaluator import Effort, Workload
from srtsearch.search.lattice import Lattice
from srtsearch.search.queue import TrialQueue
from srtsearch.steps.workers import connected
from srtsearch.store.trials import read_trials

pytestmark = [pytest.mark.ray, pytest.mark.filterwarnings("ignore::ResourceWarning")]

# Room for two CUDA contexts and their data.
MEMORY = 1200 * 2**20


@pytest.fixture(scope="module")
def gpu(tmp_path_factory):
    if not emulated_gpu.is_possible():
        pytest.skip("an emulated GPU needs Linux, g++ and CuPy")
    card, tests = tmp_path_factory.mktemp("gpu") / "card.json", Path(__file__).parents[1]
    path = [str(tests / "emulated_gpu/site"), str(tests), os.environ.get("PYTHONPATH")]
    with (
        variables({"EMULATED_GPU": str(card), "PYTHONPATH": os.pathsep.join(filter(None, path))}),
        ray_session("local", num_cpus=2, num_gpus=1),
    ):
        yield card


def behave(file, **card):
    file.write_text(json.dumps({"memory": MEMORY} | card))


@contextmanager
def workers_for(device, **compute):
    """The workers, a band's work, and the layout that they choose for that."""
    work = Workload({"b": scenes.band().observation}, 3, 0)
    with connected("local", ComputeConfig(device=device, **compute), 0, 1) as workers:
        yield workers, work, workers.layout_for(work, Effort(30, 3))


def layout_for(device):
    with workers_for(device) as (_, _, layout):
        return layout


@pytest.mark.long
def test_a_gpu_that_fails_is_one_line_or_a_fall_back(gpu, caplog):
    behave(gpu, has_drift=True)
    with pytest.raises(
        srtsearch.InputError, match=r"^compute.device is gpu, but on node .*differs from the CPU"
    ):
        layout_for("gpu")
    behave(gpu, work_area=2 * MEMORY)
    assert layout_for("auto").gpu == 0
    assert "fails with OutOfMemoryError" in caplog.text
    behave(gpu, is_busy=True)
    assert layout_for("auto").gpu == 0
    assert "Running on CPU cores: on node" in caplog.messages[-1]


@pytest.mark.long
def test_auto_counts_free_memory_and_leaves_a_slow_gpu_alone(gpu, caplog):
    behave(gpu, memory=10 * MEMORY, taken=9 * MEMORY)
    with caplog.at_level(logging.INFO, "srtsearch"):
        assert layout_for("auto").gpu == 0
    assert "Choosing CPU cores: 2 GPU slot(s) would take" in caplog.text


@pytest.mark.long
def test_a_worker_that_a_fault_has_broken_is_replaced_and_costs_no_trial(gpu, tmp_path):
    # The card holds eight, but there are only two cores to feed them.
    behave(gpu, memory=10 * MEMORY)
    lattice, trials = Lattice((1e-3, 1e-2, 1e-1), (1e-3,)), []
    queue = TrialQueue({"b": grid_search(lattice, 3)}, 3, {}, lambda _, done: trials.append(done))
    with workers_for("gpu") as (workers, work, layout):
        assert (layout.slots, layout.cpu, layout.gpu) == (2, 1, 0.5)
        (fault := tmp_path / "fault").touch()
        behave(gpu, memory=10 * MEMORY, fault=str(fault), fault_after=40)
        workers.search(queue, work, {}, list)
        # Work for the host gets a core, and no part of the card.
        assert workers.call(lambda on: on.name, workers.core()) == "cpu"
    assert not fault.exists()
    assert (len(trials), queue.failures) == (9, {})
    assert sum(queue._attempts.values()) == 1


@pytest.mark.long
def test_an_exclusive_card_gets_one_process_for_all_batches(gpu, caplog):
    behave(gpu, is_exclusive=True)
    with workers_for("gpu") as (workers, _, layout):
        found = dict(workers.map(lambda on, n: (n, on.name, os.getpid()), range(20), layout))
    assert (layout.slots, layout.gpu) == (1, 1)
    assert "exclusive mode" in caplog.text
    assert found == {n: (n, "emulated", found[0][2]) for n in range(20)}


@pytest.mark.long
def test_a_crowded_gpu_gives_larger_shares_and_then_makes_the_final_fit(
    gpu, swept, tmp_path, caplog, monkeypatch
):
    monkeypatch.setattr("srtsearch.steps.run.tracking", lambda *_: nullcontext())
    behave(gpu, work_area=int(0.6 * MEMORY))
    stored = read_trials(swept.sweep / "soft/trials.csv")
    search = {"search.mu": [1e-3, 1e-2], "search.gamma": 1e-3}
    changes = {"compute.device": "gpu", "analysis.report": False, **search}
    srtsearch.run(swept.config, out=tmp_path, band="soft", overrides=changes)
    assert "going on with 1 worker(s), each with 1 of a GPU" in caplog.text
    assert "CPU" not in caplog.text
    trials = read_trials(tmp_path / "scene-grid/soft/trials.csv")
    assert [trial.device for trial in trials] == ["gpu:0"] * 6
    scores = {(trial.pair, trial.fold): trial.rmse for trial in stored}
    for trial in trials:
        assert trial.rmse == pytest.approx(scores[trial.pair, trial.fold], 1e-3)
