"""Real Ray with one logical GPU, behind which NumPy stands in for CuPy."""

import json
import logging
import os
from pathlib import Path

import pytest
import scenes
from processes import selection

import srtsearch
from srtsearch.cluster.session import ray_session
from srtsearch.environment import variables
from srtsearch.store.trials import read_trials

pytestmark = [pytest.mark.ray, pytest.mark.filterwarnings("ignore::ResourceWarning")]

# Room for two CUDA contexts and their data.
MEMORY = 1200 * 2**20


@pytest.fixture(scope="module")
def gpu(tmp_path_factory):
    folder, stand_in = tmp_path_factory.mktemp("gpu"), str(Path(__file__).parents[1] / "stand_in")
    path = os.pathsep.join([stand_in, *filter(None, [os.environ.get("PYTHONPATH")])])
    with (
        variables({"STAND_IN_GPU": str(folder), "PYTHONPATH": path}),
        pytest.MonkeyPatch.context() as patch,
    ):
        # Ray gives its workers the driver's path, ahead of their own.
        patch.syspath_prepend(stand_in)
        with ray_session("local", num_cpus=2, num_gpus=1):
            yield folder


def behave(folder, **card):
    (folder / "card.json").write_text(json.dumps({"memory": MEMORY} | card))
    (folder / "shares").write_text("")


def layout_for(device):
    from srtsearch.cluster.preflight import Wishes, choose_layout
    from srtsearch.search.evaluator import Workload

    return choose_layout(Wishes(device), Workload({"b": scenes.band().observation}, 5, 0), True)


def test_a_gpu_that_fails_is_one_line_or_a_fall_back(gpu, caplog):
    behave(gpu, fault="libcufft.so.11: cannot open shared object file")
    with pytest.raises(
        srtsearch.InputError, match=r"^compute.device is gpu, but on node .*libcufft"
    ):
        layout_for("gpu")
    assert layout_for("auto").gpu == 0
    assert "libcufft" in caplog.text


def test_auto_leaves_a_slow_gpu_alone_and_says_why(gpu, caplog):
    behave(gpu, lag=0.002)
    with caplog.at_level(logging.INFO, "srtsearch"):
        assert layout_for("auto").gpu == 0
    assert "Choosing CPU cores: on this data, 2 GPU slot(s) make" in caplog.text


def test_a_crowded_gpu_gives_larger_shares_and_then_makes_the_final_fit(
    gpu, swept, tmp_path, caplog, monkeypatch
):
    from contextlib import nullcontext

    monkeypatch.setattr("srtsearch.steps.run.tracking", lambda *_: nullcontext())
    behave(gpu, needs=0.6)
    changes = {"compute.device": "gpu", "analysis.report": False}
    srtsearch.run(swept.config, out=tmp_path, band="soft", overrides=changes)
    assert "going on with 1 worker(s), each with 1 of a GPU" in caplog.text
    assert "CPU" not in caplog.text
    trials = read_trials(tmp_path / "scene-grid/soft/trials.csv")
    assert [trial.device for trial in trials] == ["gpu:0"] * 42
    assert selection(tmp_path / "scene-grid")["mu"] == selection(swept.sweep)["mu"]
    # The proof, the crowded workers, then the one worker and the final fit.
    shares = (gpu / "shares").read_text().split()
    assert (shares[0], set(shares[1:-2]), shares[-2:]) == ("1.0", {"0.5"}, ["1.0", "1.0"])
