"""One sky grid: fields, pointings, maps on other pixels, and regions."""

import numpy as np
import pytest
import scenes
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scenes import HEIGHT, WIDTH, band, counts, header, psf

import srtsearch
from srtsearch import InputError
from srtsearch.config.loading import load_config

SKY = WCS(header())
SHARP = {"preset": "sharp"}


def on_sky(values=None, **changes):
    return fits.ImageHDU(counts() if values is None else values, header(**changes))


def turned(degrees):
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return {"PC1_1": cos, "PC1_2": -sin, "PC2_1": sin, "PC2_2": cos}


def test_field_crops_and_bins_an_image_with_its_maps_and_psf():
    ramp = 1 + np.arange(HEIGHT * WIDTH, dtype=float).reshape(HEIGHT, WIDTH)
    field = {"x": 11.5, "y": 8.5, "size": [6, 4], "pixel_arcsec": 4}
    binned = band({"field": field}, counts=on_sky(), background=ramp, exposure=ramp)
    observation = binned.observation

    def blocks(image):
        return image[..., 3:11, 4:16].reshape(*image.shape[:-2], 4, 2, 6, 2).sum(axis=(-3, -1))

    assert_array_equal(observation.counts[0], blocks(counts()))
    assert_allclose(observation.background[0], blocks(ramp))
    assert_allclose(observation.response.exposure[0][observation.window], blocks(ramp) / 4)
    assert_allclose(binned.wcs.pixel_to_world_values(3, 2), SKY.pixel_to_world_values(10.5, 7.5))
    assert_allclose(observation.sources[0], (1.75, 2.75))
    assert observation.response.psfs[0].image.max() > 2.5 * psf().max()


def star_seen_by(keys, shape=(30, 34)):
    """A bright star, through a PSF that is lopsided along that grid's own axes."""
    wcs = WCS(header(**keys))
    x, y = wcs.world_to_pixel(SKY.pixel_to_world(15, 14))
    rows, columns = np.indices(shape)

    def shape_at(dy, dx):
        return np.exp(-(dx**2) / 14 - dy**2 / 5)

    rate = shape_at(rows - y, columns - x)
    cube = np.random.default_rng(0).poisson(1e6 * rate / rate.sum() + 0.1)
    kernel = shape_at(*np.indices((21, 21)) - 10)
    return {"counts": fits.ImageHDU(cube, wcs.to_header()), "psf": kernel, "background": 0.1}


@pytest.mark.parametrize("step", [1, 2])
@pytest.mark.parametrize(
    "keys",
    [
        {"CRPIX1": 9.6},
        {"CRPIX1": 16.4, "CRPIX2": 4.7},
        turned(30),
        {"CDELT1": 2 / 3600, "CRPIX1": 24},
    ],
    ids=["fraction", "offset", "rolled", "mirrored"],
)
def test_another_pointing_is_predicted_where_its_photons_are(keys, step):
    top = {
        "source": {"x": 16, "y": 15},
        "detectors": {"a": star_seen_by({}), "b": star_seen_by(keys)},
    }
    observation = band(top | {"field": {"bin": step}}).observation
    assert_array_equal(
        observation.counts.sum(axis=(1, 2, 3)),
        [each["counts"].data.sum() for each in top["detectors"].values()],
    )
    for seen, model in zip(observation.counts[:, 0], observation.source_image(0), strict=True):
        assert np.abs(seen / seen.sum() - model / model.sum()).sum() < 0.04 * step**2
    if keys.get("CRPIX1") == 16.4:
        assert not observation.mask[0].all()
        assert not observation.mask[1].all()


def test_the_papers_analysis_uses_all_but_aligned_images_as_they_are():
    top = {"detectors": {"a": star_seen_by({}), "b": star_seen_by({"CRPIX1": 9.6})}}
    paper, sharp = band(top), band(top | SHARP)
    assert "offset by 0.60 pixel" in paper.notes[0]
    assert_array_equal(*(each.image for each in paper.observation.response.psfs))
    assert "goes into its PSF" in sharp.notes[0]


def test_pointings_far_apart_are_refused():
    far = star_seen_by({})
    far["counts"].header["CRVAL2"] += 20
    with pytest.raises(InputError, match="too far apart"):
        band({"detectors": {"a": star_seen_by({}), "b": far}})


@given(st.floats(-180, 180), st.floats(0.5, 1.7), st.floats(-3, 3))
def test_a_reprojected_background_keeps_its_counts(angle, scale, shift):
    keys = turned(angle) | {"CDELT1": -2 * scale / 3600, "CDELT2": 2 * scale / 3600}
    large = header(**keys, CRPIX1=50 + shift, CRPIX2=50)
    x, y = WCS(large).world_to_pixel(SKY.pixel_to_world(12, 9))
    blob = np.exp(-((np.indices((100, 100)).T - (y, x)).T ** 2).sum(axis=0) * scale**2 / 6)
    background = band(
        counts=on_sky(), background=fits.ImageHDU(blob, large)
    ).observation.background[0]
    assert background.sum() == pytest.approx(blob.sum(), rel=2e-3)
    # A coarse map's brightest pixel may lie beside the blob's middle.
    middle = np.tensordot(np.indices(background.shape), background, 2) / background.sum()
    assert middle == pytest.approx((9, 12), abs=0.15)


def test_a_coarser_exposure_keeps_its_value_and_masks_what_it_misses():
    coarse = {"CDELT1": -4 / 3600, "CDELT2": 4 / 3600, "CRPIX1": 4.75, "CRPIX2": 3.75}
    observation = band(
        counts=on_sky(), exposure=on_sky(np.full((9, 10), 7.0), **coarse)
    ).observation
    assert_array_equal(observation.mask[0].all(axis=0), np.arange(WIDTH) < 20)
    assert_allclose(observation.response.exposure, 7)
    with pytest.raises(InputError, match="does not overlap"):
        band(counts=on_sky(), mask=on_sky(np.ones((5, 5)), CRVAL2=23))


CENTRE = SKY.pixel_to_world(17, 11)
CIRCLE = np.hypot(*(np.indices((HEIGHT, WIDTH)).T - (11, 17)).T) < 3.5


@pytest.mark.parametrize(
    "text",
    [
        "# Region file format: DS9 version 4.1\nglobal color=green\nimage\n-circle(18,12,3.5) # "
        "text={a;b}",
        "physical;-circle(136,224,7)",
        "-circle 136 224 7",
        "IMAGE\r\ncircle(18,12,3.5) # include=0\r\npoint(3,3)",
        f'fk5\n-circle({CENTRE.ra.deg},{CENTRE.dec.deg},7")',
        "-circle({},{},0.11667')".format(*CENTRE.to_string("hmsdms", sep=":").split()),
        f'galactic\n-circle({CENTRE.galactic.l.deg},{CENTRE.galactic.b.deg},7")',
        "image\nbox(12,9,99,99)\n-annulus(18,12,0.01,3.5)\n-circle(18,12,1)",
    ],
)
def test_a_region_masks_in_any_coordinates(tmp_path, text):
    (tmp_path / "bad").write_text(text)
    physical = {"LTM1_1": 0.5, "LTM2_2": 0.5, "LTV1": -50, "LTV2": -100}
    assert_array_equal(
        band(counts=on_sky(**physical), mask=tmp_path / "bad").observation.mask[0], ~CIRCLE
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("image\n-circle(18,5,12,3)", "line 2: a circle cannot have 4 numbers"),
        ("image\n-circel(1,2,3)", "line 2: .* is not one of the DS9 shapes"),
        ("detector\ncircle(1,2,3)", "line 1: detector coordinates are not read"),
        ("image\ncircle(1,2,x)", "line 2: .* is not valid"),
        ("fk5\ncircle(1,2,3)", "in sky coordinates, but"),
        ("# nothing", "neither a FITS image nor a DS9 region"),
    ],
)
def test_no_shape_is_skipped_in_silence(tmp_path, text, message):
    (tmp_path / "x.reg").write_text(text)
    with pytest.raises(InputError, match=message):
        band(mask=tmp_path / "x.reg")


def test_a_background_from_a_region_is_per_fully_live_pixel(tmp_path):
    (tmp_path / "sky.reg").write_text("image\ncircle(18,12,3.5)")
    background = band(background={"region": tmp_path / "sky.reg"}).observation.background
    assert_allclose(background, counts().sum(axis=0)[CIRCLE].mean() / np.mean(scenes.LIVE))


@pytest.mark.parametrize(
    "position",
    [
        dict(
            zip(
                ("ra", "dec"), CENTRE.to_string("hmsdms", precision=5, **style).split(), strict=True
            )
        )
        for style in ({}, {"sep": ":"})
    ]
    + [
        {"ra": CENTRE.ra.to_string("hour", sep=" "), "dec": CENTRE.dec.to_string(sep=" ")},
        {"ra": CENTRE.ra.to_string(), "dec": str(CENTRE.dec.deg)},
        {"l": CENTRE.galactic.l.deg, "b": CENTRE.galactic.b.to_string(sep=":")},
    ],
)
def test_positions_in_any_notation(position):
    assert_allclose(
        band({"source": position}, counts=on_sky()).observation.sources[0], (11, 17), atol=0.01
    )


def test_a_negative_zero_keeps_its_sign_and_a_bad_angle_is_named():
    def source(**keys):
        return load_config(scenes.settings({"source": keys})).source[0]

    assert source(ra="00:04:00", dec="-00:30:00").dec == -0.5
    with pytest.raises(InputError, match="ra: expected degrees"):
        source(ra="05:74:00", dec=0)


def test_a_psf_in_another_frame_is_turned_to_the_same_sky():
    centre = SKY.pixel_to_world(10, 7).galactic
    keys = {
        "CTYPE1": "GLON-TAN",
        "CTYPE2": "GLAT-TAN",
        "RADESYS": "",
        "CRVAL1": centre.l.deg,
        "CRVAL2": centre.b.deg,
    }
    y, x = np.indices((21, 21)) - 10
    kernel = on_sky(np.exp(-(x**2) / 4 - y**2 / 30))
    loaded = band(counts=on_sky(**keys), psf=kernel)
    image, middle = (
        loaded.observation.response.psfs[0].image,
        loaded.observation.response.psfs[0].centre,
    )
    north = SkyCoord(centre).icrs.directional_offset_by(0, 5 * SKY.proj_plane_pixel_scales()[0])
    dx, dy = np.subtract(loaded.wcs.world_to_pixel(north), loaded.wcs.world_to_pixel(centre))
    assert image[round(middle[0] + dy), round(middle[1] + dx)] > 0.3 * image.max()
    assert "turned by" in loaded.notes[0]


def test_totals_cover_observed_pixels_only():
    mask = np.indices((HEIGHT, WIDTH))[1] < 15
    result = srtsearch.fit(scenes.settings(mask=mask), 1e-4, 1e-9, out=None)["all"]
    assert np.nansum(result.nebula[~mask]) > 0.2 * np.nansum(result.nebula)
    assert result.analysis["nebula_flux"] == pytest.approx(result.nebula[mask].sum())
