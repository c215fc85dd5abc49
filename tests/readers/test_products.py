"""`init` on whole folders. The data are simulated; the names are the missions' own."""

import logging
import re

import numpy as np
import pytest
import scenes
from astropy.io import fits
from event_lists import write
from numpy.testing import assert_allclose, assert_array_equal
from processes import cli

import srtsearch
from srtsearch import InputError
from srtsearch.config.loading import load_config
from srtsearch.loading.band import load_band

Y, X = np.indices((40, 40)) - 20
SKY = 0.5 + 8 * np.exp(-(X**2 + Y**2) / 50) + 60 * np.exp(-(X**2 + Y**2) / 4)
EXPOSURE = 1e4 * (1 - (X**2 + Y**2) / 4000)


def photons(seed, scale=1.0):
    return np.random.default_rng(seed).poisson(scale * SKY).astype(np.int32)


def image(path, values, *tables, **keys):
    path.parent.mkdir(parents=True, exist_ok=True)
    primary = fits.PrimaryHDU(values, scenes.header(CRPIX1=21, CRPIX2=21, **keys))
    fits.HDUList([primary, *tables]).writeto(path)


def table(name, **columns):
    made = [fits.Column(key, "D", array=values) for key, values in columns.items()]
    return fits.BinTableHDU.from_columns(made, name=name)


def events(path, seed, rows=slice(None), delay=0.0, shift=0.0, **keys):
    path.parent.mkdir(parents=True, exist_ok=True)
    random = np.random.default_rng(seed)
    x, y = random.normal((100, 200), 3, (3000, 2)).T
    columns = {"TIME": np.sort(random.uniform(0, 1e4, 3000)) + delay, "X": x + shift, "Y": y}
    columns["PI"] = random.integers(100, 400, 3000)
    write(path, {key: values[rows] for key, values in columns.items()}, keys, sky=(83.6, 22.0))


@pytest.fixture
def init(tmp_path, caplog):
    """The files of each band's detectors by role. Every file must be named in the log."""

    def roles(**options):
        files = [path.name for path in tmp_path.rglob("*") if path.is_file()]
        with caplog.at_level(logging.INFO, "srtsearch"):
            path = srtsearch.init(tmp_path, output=tmp_path / "c.yaml", **options)
        assert [name for name in files if name not in caplog.text] == []
        assert "TO MEND" not in path.read_text()
        config = load_config(path)
        return {band: [*map(names, config.detectors_of(band).values())] for band in config.bands}

    def names(detector):
        keys = dict(detector) | {"counts": (detector.counts or [None])[0], "psf": detector.psf.file}
        keys["background"] = getattr(detector.background, "region", detector.background)
        return {role: each.path.name for role, each in keys.items() if hasattr(each, "path")}

    return roles


ACIS = {"TELESCOP": "CHANDRA", "INSTRUME": "ACIS"}


def fluximage(folder, root, counts, **keys):
    keys = ACIS | keys
    clipped = EXPOSURE > 8500
    for end, kept in (("", True), ("_thresh", clipped)):
        image(folder / f"{root}{end}.img", counts * kept, CONTENT="EVT2", **keys)
        image(folder / f"{root}{end}.expmap", EXPOSURE * kept, BUNIT="cm**2 s", **keys)
    image(folder / f"{root}_flux.img", counts / EXPOSURE, BUNIT="photon/cm**2/s", **keys)
    image(folder / f"{root}_thresh.psfmap", 1 + np.hypot(X, Y) / 9, BUNIT="arcsec", **keys)


def thresholded(root):
    return {"counts": f"{root}_thresh.img", "exposure": f"{root}_thresh.expmap"}


@pytest.mark.parametrize("keys", [{"OBS_ID": "1838"}, {}])
@pytest.mark.parametrize("has_broad", [True, False])
def test_fluximage(tmp_path, init, has_broad, keys):
    bands = {name: photons(seed) for seed, name in enumerate(("soft", "medium", "hard"))}
    for name, counts in (bands | ({"broad": sum(bands.values())} if has_broad else {})).items():
        fluximage(tmp_path, name, counts, **keys)
    (tmp_path / "1838.fov").write_text("polygon(1,1,40,1,40,40,1,40)")
    (tmp_path / "src.reg").write_text("circle(20,20,3)")
    if has_broad:
        assert init() == {"all": [thresholded("broad")]}
    else:
        assert list(init().items()) == [(name, [thresholded(name)]) for name in bands]
        assert load_config(tmp_path / "c.yaml").bands["hard"].energy == (2, 7)


@pytest.mark.parametrize("has_par", [False, True])
def test_merge_obs(tmp_path, init, has_par):
    for number in (5826, 5827):
        fluximage(tmp_path, f"m_{number}_broad", photons(number), OBS_ID=str(number))
        events(tmp_path / f"m_{number}_reproj_evt.fits", number, OBS_ID=str(number), **ACIS)
    fluximage(tmp_path, "m_broad", photons(5826) + photons(5827), OBS_ID="Merged")
    events(tmp_path / "m_merged_evt.fits", 5826, OBS_ID="Merged", **ACIS)
    expected = [thresholded(f"m_{number}_broad") for number in (5826, 5827)]
    if has_par:
        (tmp_path / "psr.par").write_text("F0 0.1\nPEPOCH 50000")
        expected = [
            {"events": f"m_{number}_reproj_evt.fits", "exposure": f"m_{number}_broad.expmap"}
            for number in (5826, 5827)
        ]
    assert init() == {"all": expected}


def test_the_pipeline_of_sas(tmp_path, init):
    expected, total = [], 0
    for seed, (stem, camera) in enumerate((("M1S001", "EMOS1"), ("PNS003", "EPN"))):
        keys = {"TELESCOP": "XMM", "INSTRUME": camera, "OBS_ID": "0123456789"}
        name = f"P0123456789{stem}{{}}000.FTZ".format
        bands = {1: photons(seed), 2: photons(seed + 9)}
        # The total band is screened less strictly in some pixels, and more in others.
        for band, counts in (bands | {8: photons(seed + 20, 2)}).items():
            image(tmp_path / name(f"IMAGE_{band}"), counts, CONTENT="EPIC IMAGE", **keys)
            image(tmp_path / name(f"EXPMAP{band}"), EXPOSURE, CONTENT="EPIC EXPOSURE MAP", **keys)
            image(tmp_path / name(f"BKGMAP{band}"), EXPOSURE / 2e4, CONTENT="EPIC IMAGE", **keys)
        image(tmp_path / name("DETMSK1"), 1 * (X < 17), CONTENT="EPIC EXPOSURE MAP", **keys)
        image(tmp_path / name("EXSNMP8"), 1 / EXPOSURE, **keys)
        events(tmp_path / name("MIEVLI0"), seed, **keys)
        events(tmp_path / name("TIEVLI0"), seed + 5, DATAMODE="TIMING", **keys)
        roles = {"counts": "IMAGE_8", "exposure": "EXPMAP8", "background": "BKGMAP8"}
        expected.append({role: name(kind) for role, kind in (roles | {"mask": "DETMSK1"}).items()})
        total += counts
    name = "P0123456789{}000.{}".format
    image(tmp_path / name("EPX000OIMAGE8", "FTZ"), total, TELESCOP="XMM", INSTRUME="EPIC")
    image(tmp_path / name("EPX000OEXPMP8", "FTZ"), EXPOSURE, TELESCOP="XMM", INSTRUME="EPIC")
    image(tmp_path / name("OMS006SIMAGE1", "FTZ"), photons(7), TELESCOP="XMM", INSTRUME="OM")
    table("SRCLIST", RA=[83.6], DEC=[22.0]).writeto(tmp_path / name("EPX000OBSMLI0", "FTZ"))
    table("ATTHK", TIME=[1.0], RA=[83.6], DEC=[22.0]).writeto(
        tmp_path / name("OBX000ATTTSR0", "FTZ")
    )
    (tmp_path / name("EPX000REGION0", "ASC")).write_text('fk5;circle(83.6,22,9")')
    (tmp_path / name("OBX000SUMMAR0", "HTM")).write_text("<html>a box, a circle</html>")
    assert init() == {"all": expected}


def test_a_tile_of_esass(tmp_path, init):
    keys, name = (
        {"TELESCOP": "eROSITA", "INSTRUME": "merged"},
        "em01_084068_02{}_{}_c010.fits".format,
    )
    bands = {1: photons(1), 2: photons(2), 3: photons(3, 0.3)}
    for band, counts in (bands | {4: bands[1] + bands[2]}).items():
        image(tmp_path / "EXP_010" / name(band, "Image"), counts, **keys)
        image(tmp_path / "DET_010" / name(band, "ExposureMap"), EXPOSURE, **keys)
        image(tmp_path / "DET_010" / name(band, "BackgrImage"), EXPOSURE / 9e4, **keys)
    for kind, values in (("CheeseMask", 1 * (SKY < 5)), ("SourceMap", SKY), ("ApeSensMap1B", SKY)):
        image(tmp_path / "DET_010" / name(4, kind), values, **keys)
    events(tmp_path / "EXP_010" / name(0, "EventList"), 0, **keys)
    roles = {"counts": "Image", "exposure": "ExposureMap", "background": "BackgrImage"}
    assert init() == {
        label: [{role: name(band, kind) for role, kind in roles.items()}]
        for label, band in (("200-2300eV", 4), ("2300-5000eV", 3))
    }


def test_fermis_tools(tmp_path, init):
    keys = {"TELESCOP": "GLAST", "INSTRUME": "LAT", "DATE-OBS": "2008-08-04"}
    cube = np.array([photons(0), photons(1, 0.5)])
    bounds = table("EBOUNDS", E_MIN=[1e6, 3e6], E_MAX=[3e6, 9e6])
    nodes = table("ENERGIES", Energy=[1e3, 3e3, 9e3])
    image(tmp_path / "ccube_00.fits", cube, bounds, **keys)
    image(tmp_path / "cmap.fits", np.pad(cube.sum(axis=0), (0, 4)), **keys)
    image(tmp_path / "srcmap_00.fits", cube, bounds, fits.ImageHDU(cube / 3, name="Crab"), **keys)
    image(tmp_path / "mcube_00.fits", np.array([SKY, SKY / 2]) * 0.8, bounds, **keys)
    image(tmp_path / "bexpmap_roi_00.fits", np.array([EXPOSURE] * 3), nodes, **keys)
    image(tmp_path / "bexpmap_00.fits", np.ones((3, 90, 90)), nodes, CRVAL1=83.59, **keys)
    table("EXPOSURE", COSBINS=[1.0], RA=[1.0], DEC=[1.0]).writeto(tmp_path / "ltcube_00.fits")
    events(tmp_path / "ft1_00.fits", 0, **keys)
    assert init() == {"all": [{"counts": "ccube_00.fits", "exposure": "bexpmap_roi_00.fits"}]}


def test_a_data_set_in_one_file(tmp_path, init):
    parts = {"COUNTS": photons(0), "EXPOSURE": EXPOSURE, "BACKGROUND": EXPOSURE / 3e4}
    hdus = [fits.ImageHDU(values, scenes.header(), name) for name, values in parts.items()]
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(tmp_path / "d.fits")
    assert init() == {"all": [dict.fromkeys(("counts", "exposure", "background"), "d.fits")]}
    background = load_band(load_config(tmp_path / "c.yaml"), "all").observation.background
    assert_allclose(background[0], parts["BACKGROUND"])


@pytest.mark.parametrize("values", [photons(0) / EXPOSURE, SKY, SKY / 2, photons(0) - SKY])
def test_what_is_left_over_gets_no_role(tmp_path, init, caplog, values):
    image(tmp_path / "a.fits", photons(0))
    image(tmp_path / "b.fits", values)
    assert init() == {"all": [{"counts": "a.fits"}]}
    assert re.search(r"b\.fits: left out; .*not photon counts", caplog.text)


def test_a_faint_observation_beside_a_bright_one_is_its_own(tmp_path, init):
    image(tmp_path / "a.fits", photons(0, 300))
    image(tmp_path / "b.fits", photons(1, 10))
    assert init() == {"all": [{"counts": "a.fits"}, {"counts": "b.fits"}]}


def test_the_most_processed_version_of_a_list_is_taken(tmp_path, init):
    events(tmp_path / "a_uf.evt", 0, TIMEREF="LOCAL")
    events(tmp_path / "a_cl.evt", 0, slice(2500), TIMEREF="LOCAL")
    events(tmp_path / "a_bary.evt", 0, slice(2500), delay=312.5)
    events(tmp_path / "b.evt", 1)
    events(tmp_path / "b_moved.evt", 1, shift=0.7)
    (tmp_path / "both.reg").write_text("circle(100,200,2)\nannulus(100,200,5,8) # background")
    assert init()["all"] == [
        {"events": name, "background": "both.reg"} for name in ("a_bary.evt", "b.evt")
    ]


def test_psfs_follow_their_detectors_names(tmp_path, init):
    for number in (1, 2, 3):
        image(tmp_path / f"x01_det{number}_evt2.fits", photons(number))
    for number in (3, 1):
        fits.writeto(tmp_path / f"PSF_MMA{number}.fits", scenes.psf())
    assert [each.get("psf") for each in init()["all"]] == ["PSF_MMA1.fits", None, "PSF_MMA3.fits"]


@pytest.mark.long
def test_local_times_get_a_key_to_confirm(tmp_path):
    events(tmp_path / "e.evt", 0, TIMEREF="LOCAL")
    (tmp_path / "p.par").write_text("F0 0.1\nPEPOCH 50000")
    done = cli("init", "e.evt", "p.par", cwd=tmp_path)
    assert "cannot run until this is mended" in done.stderr
    assert re.search(r"barycentred: true +# CONFIRM", (tmp_path / "srtsearch.yaml").read_text())
    with pytest.raises(InputError, match="not barycentred"):
        load_band(load_config(tmp_path / "srtsearch.yaml"), "all")
    changes = ("events.ephemeris.barycentred=false", "field.size=20", "phases=4", "name=010")
    cli("init", "e.evt", "p.par", "-o", "c.yaml", *(f"--set={c}" for c in changes), cwd=tmp_path)
    config = load_config(tmp_path / "c.yaml")
    assert (config.name, load_band(config, "all").observation.counts.shape) == (
        "010",
        (1, 4, 20, 20),
    )
    assert not re.search("CONFIRM|MEND", (tmp_path / "c.yaml").read_text())


def test_what_can_be_mended_by_hand_is_written_and_a_bad_key_is_not(tmp_path):
    events(tmp_path / "e.evt", 0)
    (tmp_path / "p.par").write_text("F0 0.1\nPEPOCH 50000\nBINARY BT")
    with pytest.raises(InputError, match="unknown key 'fold'"):
        srtsearch.init(tmp_path, output=tmp_path / "c.yaml", overrides={"search.fold": 3})
    path = srtsearch.init(tmp_path, output=tmp_path / "c.yaml")
    assert re.match("# TO MEND: .*BINARY describe", path.read_text())
    assert load_band(load_config(path, {"events.ephemeris": None}), "all").observation.counts.any()


def test_reference_flux_image(data, tmp_path):
    cases = data / "field-cases"
    files = cases / "flux-image-as-psf", cases / "ciao-regions/psf.fits"
    config = srtsearch.init(*files, output=tmp_path / "c.yaml")
    result = srtsearch.fit(config, 10, 0, out=None)["all"]
    source, observation = (
        result.analysis["sources"][0]["counts"],
        load_band(load_config(config), "all").observation,
    )
    assert_array_equal(observation.counts[0, 0], fits.getdata(files[0] / "broad_thresh.img"))
    assert source == pytest.approx(5000, rel=0.12)
    assert source * (1 / result.analysis["source_share"] - 1) == pytest.approx(5000, rel=0.12)
