"""Physical fluxes and photon indices, from simulated photons of known spectra."""

import json

import event_lists
import numpy as np
import pytest
import scenes
from astropy import units
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad

import srtsearch
from srtsearch.analysis.indices import IndexFitter, Measured
from srtsearch.analysis.physical import Collector, Conversion
from srtsearch.config.loading import load_config
from srtsearch.instrument.effective_area import area_at, band_areas, erg_per_photon, photons_within
from srtsearch.loading.band import load_band
from srtsearch.loading.recipes import conversion_of, recipe_for
from srtsearch.readers.units import exposure_in
from srtsearch.store.observation import _exposures

EDGES = np.linspace(0.5, 12, 116)
MIDDLES = (EDGES[1:] + EDGES[:-1]) / 2
AREA, SECONDS, LIVE = 50.0, 1000.0, 0.8
BAND = {"bands": {"all": {"energy": [2, 8]}}}


def table(name, header=None, **columns):
    made = [fits.Column(key, form, unit, array=v) for key, (form, unit, v) in columns.items()]
    return fits.BinTableHDU.from_columns(made, fits.Header(header or {}), name=name)


def true_energies(unit="keV"):
    edges = (EDGES * units.keV).to_value(unit)
    return {"ENERG_LO": ("D", unit, edges[:-1]), "ENERG_HI": ("D", unit, edges[1:])}


def arf(path, area=AREA, unit="cm**2", header=None, energy_unit="keV"):
    areas = ("D", unit, area * np.ones(len(MIDDLES)))
    table("SPECRESP", header, **true_energies(energy_unit), SPECRESP=areas).writeto(path)
    return path


def rmf(path, first=0, area=1.0, lost=20):
    """A quarter of the photons land so many channels low. A row has one group or two."""
    rows = np.arange(len(MIDDLES))
    starts = [[row - lost, row] if row >= lost else [row] for row in rows]
    shares = [np.array([0.25, 0.75][-len(each) :]) * area for each in starts]
    matrix = table(
        "MATRIX",
        **true_energies(),
        N_GRP=("I", None, list(map(len, starts))),
        F_CHAN=("PJ()", None, [np.add(each, first) for each in starts]),
        N_CHAN=("PJ()", None, [np.ones(len(each), int) for each in starts]),
        MATRIX=("PE()", None, shares),
    )
    matrix.header["TLMIN4"] = first
    low, high = true_energies().values()
    bounds = table("EBOUNDS", CHANNEL=("J", None, rows + first), E_MIN=low, E_MAX=high)
    fits.HDUList([fits.PrimaryHDU(), matrix, bounds]).writeto(path)
    return path


def conversion(top=BAND, header=None, **detector):
    counts = fits.ImageHDU(scenes.counts().sum(axis=0), scenes.header(**header or {}))
    config = load_config(scenes.settings(top, **{"counts": counts, "livetime": None} | detector))
    band = load_band(config, "all")
    return band, conversion_of(band, recipe_for(config, "all", None))


def counts_per_photon_flux(band, found):
    """The counts that the model gives a unit of photon flux, if all of them land in the field."""
    gain = band.observation.weight.sum() * band.observation.response.exposure.max()
    return gain / found.photons_per_unit(2)


def exposure(value, unit):
    return fits.ImageHDU(np.full(scenes.nebula().shape, value), scenes.header(BUNIT=unit))


TIMES = {"ONTIME": SECONDS, "LIVETIME": LIVE * SECONDS, "DEADC": LIVE}
WHOLE = AREA * SECONDS * LIVE


@pytest.mark.parametrize(
    ("header", "keys"),
    [
        (TIMES, {}),
        (TIMES, {"livetime": "auto"}),
        (TIMES, {"livetime": "auto", "exposure": 0.3}),
        ({"EXPOSURE": LIVE * SECONDS}, {"livetime": LIVE}),
        ({"EXPOSURE": SECONDS, "ONTIME": SECONDS}, {"livetime": LIVE}),
        ({}, {"exposure": exposure(LIVE * SECONDS, "s"), "livetime": LIVE}),
        (TIMES, {"exposure": exposure(LIVE, "ks")}),
        (TIMES, {"exposure": exposure(0.7, "")}),
        (TIMES, {"arf": None, "exposure": exposure(WHOLE, "cm**2 s"), "livetime": "auto"}),
        ({}, {"arf": None, "exposure": exposure(WHOLE, "cm**2 s count/photon")}),
        ({}, {"arf": None, "exposure": exposure(WHOLE / 1e4, "m2 s")}),
        (TIMES, {"arf": None, "exposure": exposure(AREA, "cm**2"), "livetime": "auto"}),
    ],
)
def test_the_dead_time_counts_once(tmp_path, header, keys):
    band, found = conversion(header=header, **{"arf": arf(tmp_path / "a.arf")} | keys)
    assert counts_per_photon_flux(band, found) == pytest.approx(WHOLE, rel=1e-3)
    assert scenes.stored(band, tmp_path).exposures == band.exposures


def test_an_earlier_format_knows_its_maps_unit_and_its_live_time():
    labels = {"unit": "count cm-2 ks-1", "header": {"EXPOS1": 800.0}}
    first, second = _exposures(labels, np.array([0.8, 1]))
    assert exposure_in("cm2 s", first.unit) == pytest.approx(1000)
    assert (first.seconds, second.seconds) == (1000, None)


def test_an_event_lists_time_is_the_good_time_that_is_used(tmp_path):
    times = np.linspace(1, 999, 400)
    columns = event_lists.at_centre(TIME=times, PI=np.full(400, 25))
    path = event_lists.write(tmp_path / "e.fits", columns, TIMES, [("GTI", [[0, SECONDS]], {})])
    files = {"arf": arf(tmp_path / "a.arf"), "rmf": rmf(tmp_path / "a.rmf", lost=999)}
    events = {"field": event_lists.FIELD, "time": [0, 500], "gain": 0.1, "offset": 0.5}
    # The list takes the channel from 2.9 to 3 keV whole.
    top = {"source": "none", "events": events, "bands": {"all": {"energy": [2, 2.91]}}}
    config = load_config(
        top | {"detectors": {"a": {"events": path, "psf": {"fwhm": 2}, **files}}},
        {"bands.all.energy": [2, 3.01]},
    )
    band = load_band(config, "all")
    found = conversion_of(band, recipe_for(config, "all", None))
    taken = photons_within((2, 3.1), 2) / photons_within((2, 3.01), 2)
    assert counts_per_photon_flux(band, found) == pytest.approx(0.75 * taken * WHOLE / 2, rel=1e-3)


@pytest.mark.parametrize("first", [0, 1])
def test_an_rmf_moves_photons_into_the_band(tmp_path, first):
    kept = 0.75 + 0.25 * photons_within((4, 10), 2) / photons_within((2, 8), 2)
    area = arf(tmp_path / "a.arf", AREA / 1e4, "m2", energy_unit="eV")
    for keys in (
        {"arf": area, "rmf": rmf(tmp_path / "a.rmf", first)},
        {"rmf": rmf(tmp_path / "a.rsp", first, AREA)},
    ):
        found = counts_per_photon_flux(*conversion(header=TIMES, **keys))
        assert found == pytest.approx(kept * WHOLE, rel=1e-3)


def test_unfit_responses_are_refused_in_one_line(tmp_path):
    area, matrix = arf(tmp_path / "a.arf"), rmf(tmp_path / "a.rmf")
    cases = {
        "give it as rmf": {"arf": matrix},
        "lacks a MATRIX": {"arf": area, "rmf": area},
        "give the arf too": {"rmf": matrix},
        "area already": {"arf": area, "rmf": rmf(tmp_path / "a.rsp", area=AREA)},
        "no area from 2 to 8": {"arf": arf(tmp_path / "0.arf", 0)},
        "NaN": {"arf": arf(tmp_path / "nan.arf", np.nan)},
        "not an array": {"arf": np.ones(3)},
    }
    for message, keys in cases.items():
        with pytest.raises(srtsearch.InputError, match=message):
            conversion(header=TIMES, **keys)


def test_what_is_lacking_is_said(tmp_path):
    area = arf(tmp_path / "a.arf")
    for top, header, words in ((None, TIMES, "band's energy"), (BAND, {}, "time is unknown")):
        _, found = conversion(top, header, arf=area)
        assert not found.collectors
        assert words in found.remarks[0]
    assert conversion()[1].remarks == ()


@given(st.floats(-1.5, 7), st.floats(0.6, 5), st.floats(1.1, 2.3))
def test_areas_and_energies_are_those_of_the_integrals(index, low, ratio):
    band, edges = (low, ratio * low), np.geomspace(low, ratio * low, 400)
    bins = np.array([edges[:-1], edges[1:]])
    photons, weighted = (quad(lambda e, k=k: e ** (k - index), *band)[0] for k in (0, 1))
    assert photons_within(band, index) == pytest.approx(photons)
    assert erg_per_photon(band, index) == pytest.approx(
        (weighted / photons * units.keV).to_value("erg")
    )
    areas = band_areas(bins, bins.mean(axis=0), band)
    assert area_at(areas, index) == pytest.approx(weighted / photons, rel=1e-3)


def test_an_index_has_the_error_of_its_scatter_and_leaves_out_an_overlapping_band():
    bands = {"soft": (1, 2), "medium": (2, 4), "hard": (4, 9), "broad": (1, 9)}
    collectors = (("a", Collector(1.0, 1.0, 1.0)),)
    fitter = IndexFitter.among({name: Conversion(2, e, collectors) for name, e in bands.items()})
    assert list(fitter.conversions) == ["soft", "medium", "hard"]
    random, measured = np.random.default_rng(0), {}
    for name, energy in bands.items():
        draws = random.poisson(2000 * photons_within(energy, 1.4), (200, 500))
        measured[name] = Measured(draws[0] * (np.arange(500) > 0), draws[1:])
    found = fitter.fit(measured)
    assert np.isnan(found.value[0])
    assert np.nanmean(found.value) == pytest.approx(1.4, abs=0.005)
    assert np.nanstd(found.value) == pytest.approx(np.nanmean(found.error), rel=0.1)
    assert np.nanmean(found.chi2) == pytest.approx(1, abs=0.25)


def test_init_pairs_responses_and_leaves_out_those_of_no_use(tmp_path, caplog):
    for number, name in enumerate(("FPMB", "FPMA")):
        keys = {"TELESCOP": "X", "INSTRUME": name}
        header = scenes.header(**keys, **TIMES, E_MIN=2, E_MAX=8)
        fits.writeto(tmp_path / f"image{number}.fits", scenes.counts(number).sum(axis=0), header)
        arf(tmp_path / f"{name}.arf", header=keys)
    arf(tmp_path / "src.corr.arf")
    arf(tmp_path / "bkg.arf")
    config = load_config(srtsearch.init(tmp_path, output=tmp_path / "c.yaml"))
    assert [each.arf.path.stem for each in config.detectors.values()] == ["FPMB", "FPMA"]
    assert config.bands["all"].energy == (2, 8)
    assert "aperture correction" in caplog.text


@pytest.mark.slow
def test_an_arf_is_added_to_a_finished_sweep_and_gives_its_true_spectrum(in_this_process, tmp_path):
    # The right half of the nebula is the softer.
    index, bands = np.where(np.arange(scenes.WIDTH) > 14, 2.6, 1.6), {}
    for seed, energy in enumerate(((1, 2), (2, 4), (4, 9))):
        sky = 100 * scenes.nebula() * photons_within(energy, index)
        counts = scenes.counts(seed, sky, 30 * scenes.FLUX * photons_within(energy, 1))
        image = fits.ImageHDU(counts, scenes.header(ONTIME=SECONDS))
        bands[f"b{seed}"] = {"energy": energy, "detectors": {"a": {"counts": image}}}
    (tmp_path / "r.reg").write_text(
        "image\nbox(12,10,3,6) # text={left}\nbox(19,10,3,6) # text={right}"
    )
    top = {"preset": "sharp", "bands": bands, "search": {"folds": 2, "mu": [0.1, 1]}}
    settings = scenes.settings(top | {"analysis": {"regions": tmp_path / "r.reg"}}, counts=None)
    assert srtsearch.run(settings, out=tmp_path)["b0"].analysis["physical"] is None
    sweep = srtsearch.Sweep(tmp_path / "sweep-grid")
    with pytest.raises(srtsearch.InputError, match="no photon indices"):
        sweep.photon_indices()
    trials = sweep.trials("b2")

    overrides = {"detectors.a.arf": arf(tmp_path / "a.arf")}
    srtsearch.run(settings, out=tmp_path, overrides=overrides)
    assert sweep.trials("b2") == trials
    (tmp_path / "a.arf").unlink()
    result = srtsearch.select(sweep.path, band="b2")["b2"]
    physical, true = result.analysis["physical"], sky.sum() / (AREA * SECONDS)
    assert physical["nebula"]["photon_flux"] == pytest.approx(true, rel=0.02)
    assert physical["nebula"]["energy_flux"] == pytest.approx(
        true * erg_per_photon((4, 9), 2), rel=0.02
    )
    brightness, header = fits.getdata(result.path, "BRIGHTNESS", header=True, memmap=False)
    total = brightness.sum() * units.Unit(header["BUNIT"]) * (2 * units.arcsec) ** 2
    assert total.to_value("photon / (cm2 s)") == pytest.approx(true, rel=0.02)

    indices = {row["name"]: row for row in sweep.photon_indices()}
    for name, expected in (("left", 1.6), ("right", 2.6), ("source", 1)):
        assert indices[name]["index"] == pytest.approx(expected, abs=0.1)
        assert indices[name]["low"] < indices[name]["index"] - indices[name]["error"]
    found = fits.getdata(sweep.path / "hardness.fits", "INDEX", memmap=False)
    assert found[9, [11, 18]] == pytest.approx([1.6, 2.6], abs=0.15)
    assert "Photon index" in (sweep.path / "report.html").read_text()

    # One axis and one size for each band, wherever they are quoted.
    record = json.loads((sweep.path / "bands.json").read_text())
    for name, each in srtsearch.load(sweep.path).items():
        assert each.analysis["axis_angle"] == record["axis_angle"]
        assert (
            record["bands"][name]["fwhm_pixels"]["minor"] == each.analysis["fwhm_pixels"]["minor"]
        )


def absorbed_crab(kev):
    """The optical depth is a power law that gives the known flux at 2 to 8 keV."""
    return 9.59 * kev**-2.108 * np.exp(-0.7 * kev**-2.5)


@pytest.mark.long
def test_the_ixpe_simulators_crab_has_its_known_fluxes_and_index(data, in_this_process, tmp_path):
    folder = data / "ixpe-sim"
    files = [*folder.glob("crab/crab*"), *folder.glob("du*")]
    config = srtsearch.init(
        *files, output=tmp_path / "c.yaml", overrides={"analysis.report": False}
    )
    nebula = srtsearch.run(config, out=tmp_path)["all"].analysis["physical"]["nebula"]
    assert nebula["photon_flux"] == pytest.approx(3.005, rel=0.04)
    assert nebula["energy_flux"] == pytest.approx(1.773e-8, rel=0.04)

    edges = {"soft": (2, 3), "medium": (3, 4.5), "hard": (4.5, 8)}
    bands = {name: {"energy": each} for name, each in edges.items()}
    srtsearch.run(config, out=tmp_path, name="three", overrides={"bands": bands})
    assert quad(absorbed_crab, 2, 8)[0] == pytest.approx(3.005, rel=0.003)
    fluxes = np.log([quad(absorbed_crab, *each)[0] for each in edges.values()])
    trials = np.linspace(1.5, 2.5, 1001)
    models = np.log([photons_within(each, trials) for each in edges.values()])
    true = trials[(fluxes[:, None] - models).std(axis=0).argmin()]
    found = srtsearch.Sweep(tmp_path / "three").photon_indices()[0]["index"]
    assert found == pytest.approx(true, abs=0.05)
