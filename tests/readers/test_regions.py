"""DS9's properties and CIAO's algebra. Physical coordinates are twice the image's here."""

import numpy as np
import pytest
import scenes
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from regions import Regions

from srtsearch import InputError, limits
from srtsearch.readers.fits_file import Image
from srtsearch.readers.regions.text import parse_region

HEADER = scenes.header(LTM1_1=0.5, LTM2_2=0.5, LTV1=0, LTV2=0)
IMAGE = Image(np.zeros((scenes.HEIGHT, scenes.WIDTH)), HEADER, "image")
Y, X = 2 * (np.indices(IMAGE.values.shape) + 1)
R, ANGLE = np.hypot(X - 18.3, Y - 14.4), np.degrees(np.arctan2(Y - 14.4, X - 18.3)) % 360
BIG, SMALL = "circle(18.3,14.4,11)", "circle(25,15,6.1)"
IN_BIG, IN_SMALL, IN_BOX = R < 11, np.hypot(X - 25, Y - 15) < 6.1, (X > 31) & (Y < 21)
BOX = "rectangle(31,0,99,21)"
PLACE = IMAGE.wcs.pixel_to_world(18.3 / 2 - 1, 14.4 / 2 - 1).fk5
SKY = ",".join(PLACE.to_string("hmsdms", sep=":", precision=5).split())
WEDGE = (R > 3) & (R < 11) & ((ANGLE > 300) | (ANGLE < 45))


def inside(text):
    return parse_region(text, "r").contains(IMAGE)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (f"field()-{SMALL}", ~IN_SMALL),
        (f"{BIG}-{SMALL}", IN_BIG & ~IN_SMALL),
        (f"{BIG} * !{SMALL}", IN_BIG & ~IN_SMALL),
        (f"{BIG}&\n!{SMALL}", IN_BIG & ~IN_SMALL),
        (f"{SMALL}+{BIG}-{SMALL}", IN_BIG | IN_SMALL),
        (f"{BOX}|{BIG}&{SMALL}", IN_BOX | (IN_BIG & IN_SMALL)),
        (f"({BOX}|{BIG})&{SMALL}", (IN_BOX | IN_BIG) & IN_SMALL),
        (f"!({BIG}+{BOX})", ~(IN_BIG | IN_BOX)),
        (f"{BIG}\n!{SMALL}*!{BOX}", IN_BIG & ~IN_SMALL & ~IN_BOX),
        ("annulus(18.3,14.4,0,11)", IN_BIG),
        ('CIR(18.3,14.4,11")', IN_BIG),
        (f"circle({SKY},11)", IN_BIG),
        (f"circle({PLACE.ra.deg}d,{PLACE.dec.deg}d,{11 / 60}')", IN_BIG),
        ("pie(18.3,14.4,3,11,300,45)", WEDGE),
        ("sector(18.3,14.4,-60,45)*annulus(18.3,14.4,3,11)", WEDGE),
        ("physical;panda(18.3,14.4,300,405,3,3,11,2)", WEDGE),
        (f'fk5;panda({SKY},300,45,1,3",11",1)', WEDGE),
        ("epanda(18.3,14.4,270,15,1,3,3,11,11,1,30)", WEDGE),
        (f"global color=#ff0000 include=0\n{SMALL}", ~IN_SMALL),
        (
            f"global include=0;physical;{BIG} # include=1 text={{include=0}};{SMALL}",
            IN_BIG & ~IN_SMALL,
        ),
        (f"{BIG} # bright; masked later\nbox point 3 4", IN_BIG),
    ],
)
def test_the_pixels_of_a_region(text, expected):
    assert_array_equal(inside(text), expected)


@given(
    st.sampled_from(["ellipse", "box"]),
    st.sampled_from(["fk5", "icrs"]),
    st.integers(0, 10**6),
)
def test_shapes_on_the_sky_lie_as_in_the_regions_package(kind, frame, seed):
    width, height, angle = np.random.default_rng(seed).uniform([4, 4, 0], [20, 20, 360])
    place = PLACE.transform_to(frame).spherical
    text = f'{frame}\n{kind}({place.lon.deg},{place.lat.deg},{width}",{height}",{angle})'
    (theirs,) = Regions.parse(text, format="ds9")
    expected = theirs.to_pixel(IMAGE.wcs).to_mask().to_image(IMAGE.values.shape) > 0
    assert (inside(text) != expected).sum() <= 1 < expected.sum()


@pytest.mark.parametrize("frame", ["fk4", "galactic", "ecliptic"])
def test_an_angle_counts_from_the_west_of_its_own_frame(frame):
    name = frame.replace("ecliptic", "barycentricmeanecliptic")
    place = PLACE.icrs.transform_to(name, merge_attributes=False)
    pixels = IMAGE.wcs.pixel_to_world(X / 2 - 1, Y / 2 - 1).transform_to(place.frame)
    angles = (place.position_angle(pixels).deg + 90) % 360
    text = f"{frame}\nsector({place.spherical.lon.deg},{place.spherical.lat.deg},20,130)"
    assert_array_equal(inside(text), (angles > 20) & (angles < 130))


def test_each_cell_of_a_panda_is_a_part():
    parts = parse_region("panda(18.3,14.4,0,360,4,0,11,2)", "r").parts().values()
    assert len(parts) == 8
    assert_array_equal(sum(each.contains(IMAGE) * 1 for each in parts), IN_BIG)


def table(path, rows, **keys):
    names = {"SHAPE": "12A", "X": "5D", "Y": "5D", "R": "2D", "ROTANG": "2D", "COMPONENT": "I"}
    hdu = fits.BinTableHDU.from_columns(
        [fits.Column(*each) for each in names.items()], nrows=len(rows)
    )
    for row, values in zip(hdu.data, rows, strict=True):
        row["SHAPE"], row["COMPONENT"] = values[0], values[-1]
        for name, numbers in zip(list(names)[1:-1], values[1:-1], strict=True):
            row[name][: len(numbers)] = numbers
    hdu.header.update(keys, EXTNAME="REGION")
    hdu.writeto(path)
    return path


def mask_of(file):
    counts = fits.ImageHDU(scenes.counts(), HEADER)
    return scenes.band({"source": "none"}, counts=counts, mask=file).observation.mask[0]


def test_a_fits_table_intersects_within_a_component(tmp_path):
    rows = [
        ("Pie", [18.3], [14.4], [3, 11], [300, 45], 1),
        ("!Circle", [25], [15], [6.1], [], 1),
        ("Polygon", [31, 99, 99, 31, 31], [0, 0, 21, 21, 0], [], [], 2),
    ]
    assert_array_equal(mask_of(table(tmp_path / "r.fits", rows)), (WEDGE & ~IN_SMALL) | IN_BOX)


def test_a_fits_table_lies_where_its_own_coordinates_say(tmp_path):
    keys = {"TCRVL2": PLACE.ra.deg, "TCRVL3": PLACE.dec.deg, "TCRPX2": 4000, "TCRPX3": 4000}
    keys |= {"TCDLT2": -0.5 / 3600, "TCDLT3": 0.5 / 3600, "RADESYS": "FK5"}
    rows = [("Circle", [4000], [4000], [22], [], 1)]
    assert_array_equal(mask_of(table(tmp_path / "r.fits", rows, **keys)), IN_BIG)


@pytest.mark.parametrize(
    "text",
    [
        f"{SMALL} # text={{background}}\n{BIG} # color=red background",
        f"global source=0\n{BIG}\n{SMALL} # source",
    ],
)
def test_only_shapes_marked_as_background_give_it(tmp_path, text):
    (tmp_path / "r.reg").write_text(text)
    counts = fits.ImageHDU(scenes.counts(), HEADER)
    band = scenes.band(counts=counts, background={"region": tmp_path / "r.reg"})
    level = scenes.counts().sum(axis=0)[IN_BIG & ~IN_SMALL].mean() / np.mean(scenes.LIVE)
    assert_allclose(band.observation.background, level)


def test_the_limits_are_stated():
    def nested(depth):
        return f"{SMALL}+(" * depth + BIG + ")" * depth

    assert_array_equal(inside(nested(limits.REGION_DEPTH)), IN_BIG | IN_SMALL)
    with pytest.raises(InputError, match="line 1: brackets may be nested 32 deep at most"):
        inside(nested(limits.REGION_DEPTH + 1))
    with pytest.raises(InputError, match="line 2: a file may have 10000 shapes at most"):
        inside("panda(1,1,0,360,90,0,9,90)\n" * 2)


@pytest.mark.parametrize(
    ("name", "kept"),
    [
        ("field.reg", 4196),
        ("minus.reg", 1225),
        ("not.reg", 1225),
        ("pie.reg", 80),
        ("region.fits", 305),
    ],
)
def test_reference_regions(data, name, kept):
    folder = data / "field-cases/ciao-regions"
    band = scenes.band({"source": "none"}, counts=folder / "i.fits", mask=folder / name, livetime=1)
    assert band.observation.mask.sum() == pytest.approx(kept, abs=6)
