"""`uncertainty` keeps what is done, and gives the same errors however it got there."""

import shutil
import signal
import subprocess
from contextlib import nullcontext

import numpy as np
import pytest
import scenes
from here import Here
from processes import cli, command, wait_until

import srtsearch
from srtsearch.analysis.resampling import Resampler
from srtsearch.search.trial import Pair
from srtsearch.solvers.method import Method
from srtsearch.store.arrays import read_arrays


def test_a_draw_does_not_depend_on_those_before_it():
    band = scenes.band()
    first, second = (
        Resampler(band, band.observation.counts + 0.1, Pair(1e-3, 1e-9), Method(), 0, 0)
        for _ in range(2)
    )
    assert np.array_equal(first([0, 1, 2])[-1].nebula, second([2])[0].nebula)


def test_parts_of_another_selection_are_not_used(in_this_process, copy, monkeypatch):
    sweep, asked = copy / "scene-grid", []

    class Interrupted(Here):
        def map(self, work, items, layout):
            asked.append(len(items))
            yield from super().map(work, items[:2], layout)
            raise KeyboardInterrupt

    monkeypatch.setattr(
        "srtsearch.steps.uncertainty.connected", lambda *_: nullcontext(Interrupted())
    )
    chosen = set()
    for rule in (None, None, "min"):
        if rule:
            srtsearch.select(sweep, rule, band="soft")
        with pytest.raises(KeyboardInterrupt):
            srtsearch.uncertainty(sweep, band="soft", resamples=9, nulls=9)
        chosen.add(srtsearch.load(sweep)["soft"].mu)
    assert (len(chosen), asked) == (2, [9, 7, 9])


@pytest.mark.long
def test_it_resumes_after_sigterm_and_ends_as_it_would_on_one_worker(copy):
    sweep, options = copy / "scene-grid", ("--band=soft", "--resamples=150", "--nulls=50")
    alone = shutil.copytree(sweep, copy.parent / "alone/scene-grid")
    cli("uncertainty", alone, *options, prefix=["taskset", "--cpu-list", "0"])

    parts = sweep / "soft/uncertainty-parts"
    with subprocess.Popen(command("uncertainty", sweep, *options), stderr=subprocess.PIPE) as first:
        wait_until(lambda: len(list(parts.rglob("[!.]*.npz"))) > 5)
        first.send_signal(signal.SIGTERM)
        assert b"finished work is kept" in first.communicate(timeout=60)[1]
    kept = len(list(parts.rglob("[!.]*.npz")))
    said = cli("uncertainty", sweep, *options).stderr
    assert f"{kept} of 150 resampled fits are done already" in said
    assert "150/150 resampled fits" in said
    assert not parts.exists()
    found, wanted = (read_arrays(each / "soft/uncertainty.npz") for each in (sweep, alone))
    np.testing.assert_equal(found, wanted)
    assert found["resamples"] == 150
