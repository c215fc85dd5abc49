"""Images and PSFs as users bring them."""

import gzip
import re

import numpy as np
import pytest
import scenes
from astropy.io import fits
from astropy.wcs import WCS
from numpy.testing import assert_allclose, assert_array_equal
from scenes import FLUX, HEIGHT, WIDTH, band, counts, header, psf

import srtsearch
from srtsearch import InputError
from srtsearch.analysis.comparison import relative_distance


def fit(top=None, mu=1e-4, gamma=1e-10, out=None, **detector):
    return srtsearch.fit(scenes.settings(top, **detector), mu, gamma, out=out)["all"]


def scaled(cube):
    hdu = fits.PrimaryHDU(cube.astype(float))
    hdu.scale("int32", bscale=0.5, bzero=1000)
    return [hdu]


STORED = {
    "big-endian": lambda cube: [fits.PrimaryHDU(cube.astype(">i2"))],
    "unsigned": lambda cube: [fits.PrimaryHDU(cube.astype(np.uint16))],
    "floats": lambda cube: [fits.PrimaryHDU(cube.astype(np.float32))],
    "scaled": scaled,
    "extension": lambda cube: [fits.PrimaryHDU(), fits.ImageHDU(cube)],
    "tiles": lambda cube: [fits.PrimaryHDU(), fits.CompImageHDU(cube.astype(np.int32))],
    "spare axis": lambda cube: [fits.PrimaryHDU(cube[None])],
}


@pytest.mark.parametrize("name", ["c.fits", "c.fits.gz", "c.FTZ"])
@pytest.mark.parametrize("kind", STORED)
def test_storage_does_not_matter(tmp_path, kind, name):
    fits.HDUList(STORED[kind](counts())).writeto(tmp_path / "plain")
    raw = (tmp_path / "plain").read_bytes()
    (tmp_path / name).write_bytes(raw if name == "c.fits" else gzip.compress(raw))
    assert_array_equal(band(counts=tmp_path / name).observation.counts[0], counts())


def test_a_named_extension_and_an_image_per_phase(tmp_path):
    planes = [fits.ImageHDU(plane, name=f"P{index}") for index, plane in enumerate(counts())]
    fits.HDUList([fits.PrimaryHDU(), *planes]).writeto(tmp_path / "c.fits")
    files = [f"{tmp_path}/c.fits[{name}]" for name in ("P0", "p1", 3, "P3")]
    assert_array_equal(band(counts=files).observation.counts[0], counts())
    with pytest.raises(InputError, match="no such extension; the file has PRIMARY, P0"):
        band(counts=f"{tmp_path}/c.fits[SCI]")


def test_the_truth_is_recovered():
    result = fit()
    assert result.converged
    assert relative_distance(result.nebula, scenes.nebula()) < 0.15
    assert_allclose(result.flux, FLUX, rtol=0.03, atol=400)
    assert np.std(result.residual) == pytest.approx(1, abs=0.1)
    assert (result.total - result.nebula)[7, 10] == pytest.approx(result.flux.mean())


def test_a_steady_source_and_no_source():
    image = counts(flux=FLUX[1:2])[0]
    steady = fit(counts=image, livetime=0.9)
    assert steady.flux == pytest.approx([FLUX[1]], rel=0.05)
    assert steady.pulsed_flux == [0]
    plain = fit({"source": "none"}, counts=counts(flux=[0])[0], livetime=0.9)
    assert plain.flux == [0]
    assert relative_distance(plain.nebula, scenes.nebula()) < 0.15


def test_unequal_phases():
    live = np.array([0.8, 0.8, 0.8, 0.8])
    cube = np.rint(counts() * (live / scenes.LIVE)[:, None, None])
    merged = np.array([cube[3] + cube[0], cube[1], cube[2]])
    result = fit({"phases": [[0.75, 0.25], [0.25, 0.5], [0.5, 0.75]]}, counts=merged, livetime=0.8)
    assert_allclose(result.flux, [(FLUX[0] + FLUX[3]) / 2, FLUX[1], FLUX[2]], rtol=0.03, atol=400)


@pytest.mark.parametrize("flux", [FLUX, FLUX[1:2]])
def test_the_source_is_found(flux):
    top = {"source": "auto"}
    found = band(top, counts=counts(flux=flux), livetime=scenes.LIVE[: len(flux)])
    assert_allclose(found.observation.sources[0], (7, 10), atol=0.06)


def test_a_source_by_its_coordinates():
    ra, dec = WCS(header()).pixel_to_world_values(10.25, 7)
    found = band(
        {"source": {"ra": ra[()], "dec": dec[()]}}, counts=fits.ImageHDU(counts(), header())
    )
    assert found.observation.sources == ((7, 10.25),)


def test_bad_pixels_are_masked_and_counted():
    cube, exposure, mask = (
        counts().astype(float),
        np.ones((HEIGHT, WIDTH)),
        np.ones((HEIGHT, WIDTH)),
    )
    cube[1, 2, 3:5], exposure[15, :3], mask[9, 15] = np.nan, 0, 0
    cube[:, 9, 15] = 1e6
    keys = {"counts": cube, "exposure": exposure, "mask": mask}
    assert band(**keys).notes == (
        "detectors.a: masked 2 pixels with NaN counts",
        "detectors.a: masked 3 pixels with no exposure",
    )
    result = fit(**keys)
    assert np.isnan(result.residual).sum() == 4 * 6
    assert_array_equal(np.isnan(result.nebula), exposure == 0)
    assert relative_distance(result.nebula, scenes.nebula()) < 0.15


@pytest.mark.parametrize(("sky", "flux"), [(0.001, FLUX / 2000), (1, FLUX * 1e5)])
@pytest.mark.parametrize("mu", [1e-8, 1e-2])
def test_extremes_stay_finite_and_non_negative(sky, flux, mu):
    result = fit(mu=mu, counts=counts(0, sky * scenes.nebula(), flux, background=0), background=0)
    assert result.converged
    for values in (result.nebula, result.flux, result.model):
        assert np.isfinite(values).all()
        assert values.min() >= 0


@pytest.mark.parametrize(
    "kernel",
    [
        np.pad(psf(), ((0, 1), (1, 0))),
        np.pad(psf(), ((9, 0), (0, 2))) * 123,
        np.pad(psf(), 60),
        np.rint(psf() * 1e9).astype(np.int64),
        {"file": np.pad(psf(), ((0, 0), (4, 0))), "center": [12, 8]},
    ],
)
def test_a_psf_is_neither_shifted_nor_mirrored(kernel):
    image = band(psf=kernel).observation.source_image(0)[0]
    assert_allclose(image[:15, 3:18], psf(), atol=1e-8)


def test_negative_psf_pixels_are_clipped_and_reported():
    kernel = np.pad(psf(), 1)
    kernel[0, 0] = -0.02
    loaded = band(psf=kernel)
    assert "clipped to 0, 2% of the PSF" in loaded.notes[0]
    assert_allclose(
        loaded.observation.source_image(0), band().observation.source_image(0), atol=1e-12
    )


@pytest.mark.parametrize(
    "keys", [header(CDELT1=-1 / 3600, CDELT2=1 / 3600), {"CDELT1": 1.0, "CUNIT1": "arcsec"}]
)
def test_a_psf_of_another_pixel_size_is_resampled(keys):
    y, x = np.indices((41, 41)) - 20
    fine = fits.ImageHDU(np.exp(-(x * x + 2 * y * y) / 32), fits.Header(dict(keys)))
    loaded = band(counts=fits.ImageHDU(counts(), header()), psf=fine)
    assert "resampled from 1 to 2 arcsec" in loaded.notes[0]
    y, x = np.indices((HEIGHT, WIDTH)) - np.array([7, 10])[:, None, None]
    image = loaded.observation.source_image(0)[0]
    # Wider pixels add (1 - 1/4) / 12 to the variance.
    moments = [(image * each).sum() for each in (x, y, x * x, y * y)]
    assert_allclose(moments, [0, 0, 4.0625, 2.0625], atol=0.01)


def test_counts_are_conserved_for_a_source_at_the_edge():
    cube = counts(background=0)[:, 6:, 9:]
    result = fit({"source": {"x": 2, "y": 2}}, mu=0, gamma=0, counts=cube, background=0)
    # A fit within 0.001 of its optimum may be five counts off.
    assert result.model.sum() == pytest.approx(cube.sum(), abs=1)


def test_doubling_the_exposure_halves_the_rate(tmp_path):
    seconds = fits.ImageHDU(np.full((HEIGHT, WIDTH), 2.0), fits.Header({"BUNIT": "s"}))
    once, twice = fit(), fit(exposure=seconds, out=tmp_path)
    assert_allclose(twice.nebula, once.nebula / 2, atol=0.05)
    assert_allclose(twice.flux, once.flux / 2, rtol=1e-3)
    assert fits.getval(twice.path, "BUNIT") == "count s-1"


@pytest.mark.parametrize(
    "keys",
    [
        header(CRPIX1=-300.5),
        header(CTYPE1="GLON-TAN", CTYPE2="GLAT-TAN", RADESYS=""),
        {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 10.0, "CRVAL2": -70.0}
        | {
            "CRPIX1": 3.0,
            "CRPIX2": 4.0,
            "CD1_1": -3e-4,
            "CD1_2": 4e-4,
            "CD2_1": 4e-4,
            "CD2_2": 3e-4,
        },
    ],
)
def test_the_result_keeps_the_inputs_wcs(tmp_path, keys):
    given = fits.Header(dict(keys))
    with fits.open(fit(counts=fits.ImageHDU(counts(), given), out=tmp_path).path) as hdus:
        hdus.verify("exception")
        names = ["PRIMARY", "SKY", "EFFICIENCY", "FLUX", "TOTAL", "MODEL", "RESIDUAL", "QUALITY"]
        assert [hdu.name for hdu in hdus] == [*names, "RANGES", "OBSERVED"]
        assert_array_equal(hdus["SKY"].data[3:-3, 3:-3], hdus[0].data)
        assert hdus["FLUX"].columns.names == ["PHASE_LO", "PHASE_HI", "FLUX", "PULSED"]
        for name, margin in (("PRIMARY", 0), ("SKY", 3), ("MODEL", 0)):
            there = WCS(hdus[name].header, fix=False, naxis=2).pixel_to_world(
                20 + margin, 5 + margin
            )
            assert there.separation(WCS(given, fix=False).pixel_to_world(20, 5)).arcsec < 1e-6


@pytest.mark.parametrize("flat", [True, False])
def test_a_dense_response_file(flat):
    matrix = scenes.explicit_matrix(band().observation.response)[0]
    dense = fit(psf=None, response=matrix.reshape(-1, HEIGHT * WIDTH) if flat else matrix)
    assert_allclose(dense.nebula, fit().nebula, atol=0.5)


@pytest.mark.parametrize(
    ("top", "keys", "message"),
    [
        ({}, {"counts": counts() / 7}, "fractional values"),
        ({}, {"counts": counts() - 1}, "negative values"),
        ({}, {"counts": 0 * counts()}, "no counts"),
        ({}, {"counts": "nowhere.fits"}, "nowhere.fits: no such file"),
        ({}, {"counts": __file__}, "not a whole FITS file"),
        ({}, {"counts": np.ones(5)}, "expected an image"),
        ({}, {"counts": None}, "has no counts"),
        ({}, {"psf": None}, "has no PSF"),
        ({}, {"psf": -psf()}, "no positive pixel"),
        ({}, {"psf": {"file": psf(), "center": [40, 1]}}, "outside its 15 x 15"),
        ({}, {"psf": None, "response": np.ones((7, 9))}, "does not fit counts of 24 x 18"),
        ({}, {"mask": np.ones((WIDTH, HEIGHT))}, "18 x 24 pixels, but"),
        ({}, {"mask": np.zeros((HEIGHT, WIDTH))}, "no pixel is left"),
        ({}, {"exposure": -np.ones((HEIGHT, WIDTH))}, "negative or infinite"),
        ({}, {"livetime": [1, 1]}, "livetime: expected one number or 4"),
        ({"phases": 5}, {}, "phases: 5 are given"),
        ({"source": {"x": 8, "y": 19}}, {}, "source: x=8, y=19 is outside"),
        ({"source": {"ra": 1, "dec": 1}}, {}, "need data with sky coordinates"),
    ],
)
def test_bad_input_is_refused(top, keys, message):
    with pytest.raises(InputError, match=re.escape(message)):
        band(top, **keys)


@pytest.mark.parametrize("squeeze", [bytes, gzip.compress])
def test_a_truncated_file_is_refused(tmp_path, squeeze):
    fits.writeto(tmp_path / "c.fits", counts())
    raw = squeeze((tmp_path / "c.fits").read_bytes())
    (tmp_path / "c.fits").write_bytes(raw[: len(raw) // 2])
    with pytest.raises(InputError, match=r"c\.fits: not a whole FITS file"):
        band(counts=tmp_path / "c.fits")


def test_an_oversized_image_is_refused_from_its_header(tmp_path):
    cards = {"SIMPLE": True, "BITPIX": 8, "NAXIS": 2, "NAXIS1": 28800, "NAXIS2": 10000}
    with (tmp_path / "c.fits").open("wb") as file:
        file.write(fits.Header(cards).tostring().encode())
        file.truncate(2880 + 288_000_000)
    with pytest.raises(InputError, match="exceed the limit"):
        band(counts=tmp_path / "c.fits")
