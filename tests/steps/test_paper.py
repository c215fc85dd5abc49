"""`load`, and a result's profiles, plots and tables."""

import dataclasses
import shutil

import numpy as np
import pytest
import scenes
from astropy import units
from astropy.io import fits
from astropy.table import Table, vstack
from astropy.wcs import WCS
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from regions import CirclePixelRegion, PixCoord

import srtsearch
from srtsearch.analysis.ranges import OtherSkies
from srtsearch.report.style import figure_bytes

Y, X = np.indices((scenes.HEIGHT, scenes.WIDTH))
SOURCE = np.array([scenes.SOURCE["y"], scenes.SOURCE["x"]]) - 1


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fit")
    (folder / "r.reg").write_text("image\ncircle(15,10,3) # text={$core}\n")
    exposure = fits.ImageHDU(np.full(X.shape, 1e4), scenes.header(BUNIT="cm2 s"))
    top = {
        "preset": "sharp",
        "bands": {"all": {"energy": [2, 8]}},
        "analysis": {"regions": folder / "r.reg", "shape": "gaussian"},
    }
    counts = fits.ImageHDU(scenes.counts(), scenes.header(OBJECT="Scene"))
    return srtsearch.fit(scenes.settings(top, counts=counts, exposure=exposure), 1, 0, out=folder)[
        "all"
    ]


def files(folder):
    return {path: path.stat().st_mtime_ns for path in [folder, *folder.rglob("*")]}


def assert_same(loaded, made):
    for field in dataclasses.fields(made):
        ours, theirs = getattr(loaded, field.name), getattr(made, field.name)
        if isinstance(theirs, np.ndarray):
            assert_array_equal(ours, theirs)
        elif field.name == "wcs":
            assert_allclose(ours.pixel_to_world_values(3, 4), theirs.pixel_to_world_values(3, 4))
        elif field.name in ("cost", "labels"):
            assert ours == pytest.approx(theirs)
        elif field.name not in ("other_skies", "uncertainty"):
            assert ours == theirs, field.name
    assert_array_equal(loaded.profile(), made.profile())


def test_load_opens_a_fit_whole_and_writes_nothing(result, monkeypatch):
    folder = result.path.parents[1]
    before = files(folder)
    monkeypatch.setattr("srtsearch.solvers.newton.solve", lambda *_: pytest.fail("fitted"))
    assert_same(srtsearch.load(folder)["all"], result)
    assert files(folder) == before


@pytest.mark.slow
def test_load_opens_a_sweep_with_its_errors(copy):
    sweep = copy / "scene-grid"
    made = srtsearch.uncertainty(sweep, band="soft", resamples=10, nulls=19)["soft"]
    before, loaded = files(copy), srtsearch.load(sweep)
    assert files(copy) == before
    assert list(loaded) == ["soft", "<b>"]
    assert_same(loaded["soft"], made)
    assert_array_equal(loaded["soft"].to_nddata().uncertainty.array, made.uncertainty.nebula)
    assert loaded["soft"].table()["sigmas"][0] == made.uncertainty.sigmas > 3
    assert len(vstack([each.table("pulse") for each in loaded.values()])) == 8

    shutil.rmtree(sweep / "<b>")
    assert list(srtsearch.load(sweep)) == ["soft"]
    with pytest.raises(srtsearch.InputError, match="no result yet"):
        srtsearch.load(sweep, band="<b>")


@pytest.mark.parametrize("name", ["result.fits", "analysis.json"])
def test_a_damaged_result_is_one_line(result, tmp_path, name):
    folder = shutil.copytree(result.path.parents[1], tmp_path / "fit")
    (folder / "all" / name).write_bytes((folder / "all" / name).read_bytes()[:4000])
    with pytest.raises(srtsearch.InputError, match="damaged"):
        srtsearch.load(folder)


def with_image(result, nebula, refits=None, **keys):
    refits = np.array([nebula] * 2) if refits is None else refits
    skies = OtherSkies(refits, np.zeros((len(refits), 1)), {})
    wcs = WCS(scenes.header(**keys), fix=False)
    return dataclasses.replace(result, nebula=nebula, other_skies=skies, wcs=wcs)


@given(
    st.floats(0, 360),
    st.sampled_from([{}, {"CDELT1": 2 / 3600}, {"PC1_1": 0, "PC1_2": 1, "PC2_1": -1, "PC2_2": 0}]),
)
def test_sectors_and_boxes_point_where_astropys_position_angle_does(result, angle, keys):
    wcs = WCS(scenes.header(**keys), fix=False)
    centre, points = wcs.pixel_to_world(*SOURCE[::-1]), wcs.pixel_to_world(X, Y)
    along = centre.separation(points).arcsec * np.cos(
        centre.position_angle(points).rad - np.radians(angle)
    )
    # A ramp that rises by 1 for each arcsecond, on pixels of 4 square arcseconds.
    ramp = with_image(result, 4 * (100 + along), **keys)
    box = ramp.profile([-8, -4, 0, 4, 8] * units.arcsec, position_angle=angle * units.deg, width=4)
    assert_allclose(box["brightness"], 100 + box["radius"], atol=0.5)
    assert_allclose(box["area"], 16, rtol=0.15)
    (sector,) = ramp.profile([6, 10], centre=centre, sector=(angle - 20, angle + 20))
    assert sector["brightness"] == pytest.approx(108, abs=0.5)
    (rest,) = ramp.profile([6, 10], sector=(angle + 20, angle - 20))
    assert rest["area"] + sector["area"] == pytest.approx(np.pi * 64, rel=0.02)


def test_a_profiles_errors_carry_the_correlation_between_pixels(result):
    flat, random = np.full(X.shape, 40.0), np.random.default_rng(0)
    together, apart = (flat + 4 * random.normal(size=(400, *s)) for s in ((1, 1), X.shape))
    joint, alone = (
        with_image(result, flat, each).profile([4, 8, 12]) for each in (together, apart)
    )
    assert_allclose(joint["error"], 1, rtol=0.1)
    assert_allclose(joint.meta["covariance"], 1, rtol=0.2)
    assert (alone["error"] < 1.1 / np.sqrt(alone["area"] / 4)).all()


def test_a_profile_holds_the_nebulas_flux_within_its_range(result):
    profile = result.profile(np.arange(0, 60, 2), physical=True)
    assert profile["radius"].unit == units.arcsec
    flux = (profile["brightness"].quantity * profile["area"].quantity).sum()
    assert flux.value == pytest.approx(result.analysis["physical"]["nebula"]["photon_flux"])
    assert flux.unit == result.table()["nebula_photon_flux"].unit
    assert (
        (profile["low"] <= profile["brightness"]) & (profile["brightness"] <= profile["high"])
    ).all()
    # The source's steady light leaves the innermost ring far more open than its noise does.
    assert profile["high"][0] - profile["low"][0] > 4 * profile["error"][0]
    assert_allclose(
        4 * result.profile()["brightness"], result.analysis["profile"]["brightness"], 1e-5
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.profile([3, 2]), "must rise"),
        (lambda r: r.profile(0), "from 1 to"),
        (lambda r: r.profile([1, 2] * units.keV), "quantity in arcsec"),
        (lambda r: r.profile([500, 600]), "no bin"),
        (lambda r: r.profile(width=3), "position_angle"),
        (lambda r: r.profile(sector=(0, 9), position_angle=3), "not both"),
        (lambda r: r.profile(centre=(np.nan, 1)), "finite"),
        (lambda r: r.plot(stretch="square"), "one of linear"),
        (lambda r: r.plot(stretch="log", limits=(0, 1)), "above 0"),
        (lambda r: r.plot(limits=3), "a low and a high"),
        (lambda r: r.plot(regions=7), "a region file"),
        (lambda r: r.table("stars"), "one of totals"),
    ],
)
def test_a_bad_argument_is_one_line(result, call, message):
    with pytest.raises(srtsearch.InputError, match=message):
        call(result)


def test_several_panels_make_one_figure(result):
    figure, shifted = Figure(), WCS(scenes.header(CRPIX1=19), fix=False)
    panels = [
        figure.add_subplot(1, 3, n, projection=p)
        for n, p in enumerate((result.wcs, shifted, None), 1)
    ]
    circle = CirclePixelRegion(PixCoord(5, 5), 2)
    assert result.plot(panels[0], stretch="log", limits=(1e-4, None), regions=True) is figure
    result.plot(panels[1], stretch="asinh", contours=[0.01], regions=circle, colourbar=False)
    result.plot(panels[2], physical=True, limits=(0, 1e-2), contours_of=result)
    assert [type(each.images[0].norm).__name__ for each in panels] == [
        "LogNorm",
        "AsinhNorm",
        "PowerNorm",
    ]
    assert panels[0].images[0].norm.vmin == 1e-4
    assert panels[1].get_xlim() == pytest.approx((9.5, 33.5), abs=1e-3)
    assert [len(each.child_axes) for each in panels] == [1, 0, 1]
    contour, outline = (each.get_paths()[0].vertices for each in panels[1].collections)
    assert np.hypot(*(outline - [15, 5]).T) == pytest.approx(2, abs=0.2)
    assert contour.mean(axis=0) == pytest.approx([24, 9], abs=0.7)
    assert figure_bytes(figure).startswith(b"\x89PNG")


def test_tables_have_units_and_the_numbers_of_the_analysis(result, tmp_path):
    (totals,), analysis = result.table(), result.analysis
    assert totals["nebula_energy_flux"] == pytest.approx(
        analysis["physical"]["nebula"]["energy_flux"]
    )
    assert totals["shape_major_fwhm"] == pytest.approx(analysis["shape"]["fwhm_arcsec"]["major"])
    assert totals["minor_fwhm_low"] == pytest.approx(
        2 * analysis["ranges"]["fwhm_pixels"]["minor"][0]
    )
    (region,) = result.table("regions")
    assert region["name"] == "$core"
    assert region["photon_flux"] == pytest.approx(
        analysis["physical"]["regions"]["$core"]["photon_flux"]
    )
    for kind in ("sources", "regions", "pulse"):
        result.table(kind).write(tmp_path / f"{kind}.ecsv")
        assert Table.read(tmp_path / f"{kind}.ecsv")["energy_flux"].unit == units.Unit(
            "erg / (cm2 s)"
        )
