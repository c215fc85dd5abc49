"""The manual's examples, and the example configurations."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import surface
import yaml
from astropy.io import fits
from numpy.testing import assert_array_equal
from typer.main import get_command

import srtsearch
from srtsearch.analysis.comparison import relative_distance
from srtsearch.cli.commands import app
from srtsearch.config.loading import load_config
from srtsearch.config.schema import Config
from srtsearch.instrument.effective_area import photons_within
from srtsearch.loading.band import load_band
from srtsearch.simulation.events import NORM, PHOTON_INDEX
from srtsearch.verdict.judge import CHECKS

ROOT = Path(__file__).parents[1]


def blocks(page, language):
    return re.findall(rf"(?s)```{language}\n(.*?)```", (ROOT / "docs" / page).read_text())


def followed(page, folder):
    """The folder, once a page's shell commands have run in it."""
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    script = "\n".join(blocks(page, "sh"))
    done = subprocess.run(
        ["bash", "-ec", script], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return folder


@pytest.fixture(scope="module")
def tutorial(tmp_path_factory):
    return followed("tutorial.md", tmp_path_factory.mktemp("tutorial"))


@pytest.mark.ray
@pytest.mark.long
def test_the_page_for_a_paper_ends_in_the_true_spectrum(tmp_path, monkeypatch):
    monkeypatch.chdir(followed("paper.md", tmp_path))
    monkeypatch.setenv("MPLBACKEND", "agg")
    exec("\n".join(blocks("paper.md", "python")), names := {})
    for row in names["totals"]:
        true = NORM * photons_within((row["energy_low"], row["energy_high"]), PHOTON_INDEX)
        assert row["nebula_photon_flux"] == pytest.approx(true, rel=0.03)
    assert names["indices"][0]["index"] == pytest.approx(PHOTON_INDEX, abs=0.02)
    core, jet = names["results"]["soft"].analysis["regions"]
    assert (core["sigmas"], core["untested"]) == (None, None)
    assert jet["sigmas"] > 3
    assert (tmp_path / "nebula.pdf").read_bytes().startswith(b"%PDF")
    assert "erg" in (tmp_path / "nebula.tex").read_text()


def test_the_tutorial_ends_in_a_good_image(tutorial):
    truth = fits.getdata(tutorial / "data/medium-truth.fits")[10:-10, 10:-10]
    result = tutorial / "runs/crab-grid/all/result.fits"
    nebula, header = fits.getdata(result, header=True)
    assert relative_distance(nebula, truth) < 0.15
    assert header["FLAGS"] == ""
    flux = fits.getdata(result, "RANGES")[0]
    assert flux["LOW"] < truth.sum() < flux["HIGH"]
    assert (header["TELESCOP"], header["INSTRUME"]) == ("HITOMI", "HXI1, HXI2")
    assert "OFF live time +2%" in (tutorial / "runs/crab-grid/report.html").read_text()


def test_the_hitomi_example_bins_simulated_events_into_their_cubes(tutorial):
    settings = load_config(shutil.copy(ROOT / "conf/hitomi-crab.yaml", tutorial / "data"))
    for name, detectors in (("soft", ("hxi1",)), ("hard", ("hxi1", "hxi2"))):
        band = load_band(settings, name)
        assert band.detectors == detectors
        cubes = [fits.getdata(tutorial / f"data/{name}-{each}.fits") for each in detectors]
        assert_array_equal(band.observation.counts, cubes)
        assert band.observation.sources[0] == pytest.approx((40, 40), abs=0.4)


def test_the_pair_of_examples_differs_in_its_method_only(tutorial):
    (tutorial / "simulated").symlink_to("data")
    grid, bayes = (
        load_config(shutil.copy(ROOT / f"conf/{name}.yaml", tutorial), {"search.method": "grid"})
        for name in ("grid", "bayes")
    )
    assert grid.model_dump() == bayes.model_dump()
    assert load_band(grid, "all").observation.counts.shape == (1, 10, 80, 80)


def accepted(command):
    """Parse a command line of srtsearch's, without running it. Returns its arguments."""
    _, name, *arguments = shlex.split(
        re.sub(r"\$\(.*\)", "", re.sub(r"\$\w+", "2", command)).rstrip("' ")
    )
    return get_command(app).commands[name].make_context(name, arguments).params


def test_the_cluster_examples_call_commands_and_keys_that_exist():
    job = yaml.safe_load((ROOT / "conf/kuberay-job.yaml").read_text())
    script = (ROOT / "conf/slurm.sbatch").read_text().replace("\\\n", " ")
    script = re.sub(r"\$\(\[.*?\)", "", script)
    commands = [job["spec"]["entrypoint"], *re.findall(r"(?m)^[^#\n]*?(srtsearch [^&\n]*)", script)]
    settings = [each for command in commands for each in accepted(command).get("set_") or ()]
    assert len(commands) > 2
    assert settings
    assert {each.partition("=")[0] for each in settings} <= set(surface.keys(Config))
    assert subprocess.run(["bash", "-n", ROOT / "conf/slurm.sbatch"]).returncode == 0


def test_the_python_example():
    exec(*blocks("python.md", "python"), names := {})
    assert names["result"].flux.argmax() == 1


def test_every_key_and_public_name_is_documented():
    code = " ".join(re.findall(r"`([^`]+)`", (ROOT / "docs/configuration.md").read_text()))
    # A key counts if it is set as code, and not where it is a mere word of the text.
    assert {key.rpartition(".")[2] for key in surface.keys(Config)} - set(
        re.findall(r"\w+", code)
    ) == set()
    page = (ROOT / "docs/python.md").read_text()
    assert [name for name in srtsearch.__all__ if f"`{name}" not in page] == []
    assert all(getattr(srtsearch, name).__doc__ for name in srtsearch.__all__)


def test_the_citation_is_of_this_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == srtsearch.__version__


def test_every_flag_has_a_cause_and_a_cure():
    flags = {check.name for check in CHECKS}
    assert flags == set(re.findall(r"(?m)^\| `(\w+)` \|", (ROOT / "docs/flags.md").read_text()))
