"""Clocks, live time, ephemerides, copies and edges of event lists."""

import codecs
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from event_lists import FIELD, PIXEL, at_centre, cubes, per_phase, write
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from srtsearch import InputError
from srtsearch.config.identity import band_identity
from srtsearch.config.loading import load_config
from srtsearch.loading.band import load_band
from srtsearch.readers.events.folding import Spin

HERTZ = {"f0": 1, "epoch": 0}
LONG = [("GTI", [[-1e9, 1e9]], {})]


def loaded(file, top=None, field=FIELD, ephemeris=None, **detector):
    events = {"field": field} | ({"ephemeris": ephemeris} if ephemeris else {})
    settings = {
        "events": events,
        "detectors": {"a": {"events": file, "psf": {"fwhm": 3}, **detector}},
    }
    return load_band(load_config(settings | (top or {})), "all")


@pytest.mark.parametrize(
    ("keys", "time", "phase"),
    [
        ({"TIMEPIXR": 0.0, "TIMEDEL": 0.08}, 5.27, 3),
        ({"TIMEPIXR": 1.0, "TIMEDEL": 0.08}, 5.23, 1),
        ({"TIMEOFFS": 0.3}, 5.25, 5),
        ({"TIMEOFFS": 0.3, "TIMEZERO": 0.3}, 5.25, 5),
        ({"TIMEUNIT": "ms"}, 5250.0, 2),
        ({"TIMEUNIT": "d", "TIMEZERO": 0.1 / 86400}, 5.25 / 86400, 3),
        ({"MJDREFI": 50000, "MJDREFF": "nonsense"}, 5.25, 2),
    ],
)
def test_the_clock_is_read_as_the_header_says(tmp_path, keys, time, phase):
    file = write(tmp_path / "e.fits", at_centre(TIME=[time]), keys, LONG)
    assert np.flatnonzero(per_phase(cubes(file, ephemeris=HERTZ))).tolist() == [phase]


def test_a_number_in_a_string_is_read_and_a_bad_unit_refused(tmp_path):
    keys = {"MJDREFI": 50000, "MJDREFF": "7.428703703703703D-4"}
    file = write(tmp_path / "e.fits", at_centre(TIME=[0.1]), keys, LONG)
    # The reference is 64.184 s after the epoch.
    assert per_phase(cubes(file, ephemeris={"f0": 1, "epoch_mjd": 50000}))[2] == 1
    with pytest.raises(InputError, match="not a unit of time"):
        cubes(write(tmp_path / "f.fits", at_centre(TIME=[0.1]), {"TIMEUNIT": "kg"}, LONG))


@pytest.mark.parametrize(("frame", "warned"), [(3.2, True), (0.01, False)])
def test_frames_longer_than_a_phase_bin_are_noted(tmp_path, frame, warned):
    file = write(tmp_path / "e.fits", at_centre(TIME=[1.0]), {"TIMEDEL": frame}, LONG)
    assert any("TIMEDEL" in note for note in cubes(file, ephemeris=HERTZ).notes) == warned


@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
@pytest.mark.parametrize("key", ["TP", "TPC"])
def test_a_column_matrix_turns_the_sky_as_in_astropy(tmp_path, key):
    cos, sin = np.cos(np.pi / 6), 0.5
    matrix = {f"{key}1_1": cos, f"{key}1_2": -sin, f"{key}2_1": sin, f"{key}2_2": cos}
    file = write(tmp_path / "e.fits", {"X": [103.0], "Y": [198.0]}, matrix)
    image = cubes(file).first
    ((_, y, x),) = np.argwhere(image.values)
    theirs = WCS(fits.getheader(file, 1), keysel=["pixel"], fix=False).wcs_pix2world(103, 198, 1)
    assert_allclose(image.wcs.pixel_to_world_values(x, y), theirs, atol=1e-3 * PIXEL)


@pytest.mark.parametrize(("flag", "pattern", "count"), [(0, 4, 0), (65536, 0, 1), (0, 5, 1)])
def test_unscreened_xmm_events_are_noted(tmp_path, flag, pattern, count):
    columns = at_centre(FLAG=[0, flag], PATTERN=[0, pattern])
    notes = cubes(write(tmp_path / "e.fits", columns, {"TELESCOP": "XMM", "INSTRUME": "EPN"})).notes
    assert sum("1 events have a FLAG" in note for note in notes) == count


@pytest.mark.parametrize("copied", [2000, 100, 0])
def test_copies_are_dropped_with_a_note(tmp_path, copied):
    random = np.random.default_rng(0)
    rows = {
        "TIME": random.uniform(0, 9, 2000),
        "X": random.uniform(97, 103, 2000),
        "Y": np.full(2000, 200.0),
    }
    read = cubes(write(tmp_path / "e.fits", {k: np.append(v, v[:copied]) for k, v in rows.items()}))
    assert per_phase(read) == [2000]
    assert any(f"dropped {copied} duplicate" in note for note in read.notes) == bool(copied)


def test_events_that_share_a_frame_and_a_pixel_by_chance_are_kept(tmp_path):
    random = np.random.default_rng(0)
    rows = {"TIME": 3.2 * random.integers(0, 300, 3000), "X": random.integers(98, 103, 3000)}
    assert per_phase(cubes(write(tmp_path / "e.fits", rows | {"Y": np.full(3000, 200)}))) == [3000]


def scattered(random, count=6000):
    return random.integers(70, 131, count), random.integers(170, 231, count)


def region_table():
    values = {"SHAPE": ("8A", "CIRCLE"), "X": ("D", 100), "Y": ("D", 200), "R": ("D", 12)}
    columns = [fits.Column(name, form, array=[value]) for name, (form, value) in values.items()]
    return fits.BinTableHDU.from_columns(columns, name="REGION")


@pytest.mark.parametrize(
    ("keys", "extra", "origin", "slack"),
    [
        ({}, [], "where its events end", 25),
        ({}, [region_table()], "its region", 4),
        ({"DSTYP1": "sky(x,y)", "DSVAL1": "Circle(100,200,12)"}, [], "its region", 4),
        ({"DSTYP1": "POS(RA,DEC)", "DSVAL1": f"CIRCLE(30,60,{12 * PIXEL})"}, [], "its region", 4),
    ],
)
def test_the_edge_of_a_cut_list_is_masked(tmp_path, keys, extra, origin, slack):
    x, y = scattered(np.random.default_rng(0))
    kept = np.hypot(x - 100, y - 200) < 12
    file = write(tmp_path / "e.fits", {"X": x[kept], "Y": y[kept]}, keys, extra=extra)
    band = loaded(file, field={"x": 100, "y": 200, "size": 41})
    circle = np.hypot(*np.indices((41, 41)) - 20) < 12
    assert (band.observation.mask[0] != circle).sum() <= slack
    assert band.observation.counts.sum() == kept.sum()
    assert origin in band.notes[1]
    assert circle[band.observation.sources[0].pixel]


@given(st.integers(0, 10**6), st.sampled_from([300, 3000, 100_000]), st.booleans())
def test_fading_wings_and_sparse_corners_are_no_edge(tmp_path_factory, seed, count, flat):
    random = np.random.default_rng(seed)
    x, y = scattered(random, count) if flat else random.normal((100, 200), 3, (count, 2)).T.round()
    file = write(
        tmp_path_factory.mktemp("edge") / "e.fits", {"X": x.astype(int), "Y": y.astype(int)}
    )
    assert cubes(file, field={"x": 100, "y": 200, "size": 41}).pointings["d0"].observed.all()


def test_a_background_region_may_lie_outside_the_field(tmp_path):
    x, y = scattered(np.random.default_rng(0), 30_000)
    (tmp_path / "sky.reg").write_text("physical\nbox(120,220,15,15,0)")
    file = write(tmp_path / "e.fits", {"X": x, "Y": y}, {"DEADC": 0.5})
    band = loaded(file, background={"region": tmp_path / "sky.reg"})
    assert_allclose(band.observation.background, 30_000 / 61**2 / 0.5, rtol=0.07)


@pytest.fixture(scope="module")
def blinded():
    """A pulse that a counter with 4 ms of dead time records, and the true live fractions."""
    random, times, prior, ready = np.random.default_rng(0), [], [], 0.0
    arrivals = np.sort(random.integers(0, 600, 150_000) + random.beta(1, 1, 150_000))
    arrivals = np.sort(
        np.append(arrivals, random.integers(0, 600, 30_000) + random.uniform(0.2, 0.4, 30_000))
    )
    for time in arrivals:
        if time >= ready:
            times.append(time)
            prior.append(time - ready)
            ready = time + 0.004
    live = 1 - 0.004 * np.histogram((np.array(times) + 0.002) % 1, 10, (0, 1))[0] / 60
    return np.array(times), np.array(prior), live


@pytest.mark.parametrize("source", ["DEADC", "LIVETIME", "PRIOR"])
def test_live_time_comes_from_the_file_per_phase(tmp_path, blinded, source):
    times, prior, live = blinded
    # Most of the load falls outside the field.
    columns = at_centre(TIME=times) | {"X": np.where(np.arange(len(times)) % 50, 300.0, 100)}
    keys = {
        "DEADC": {"DEADC": live.mean()},
        "LIVETIME": {"LIVETIME": 600 * live.mean(), "ONTIME": 600},
    }
    columns |= {"PRIOR": prior} if source == "PRIOR" else {}
    file = write(tmp_path / "e.fits", columns, keys.get(source), [("GTI", [[0, 600]], {})])
    read = cubes(file, ephemeris=HERTZ)
    assert np.ptp(live) > 0.12
    assert_allclose(read.weight[0], live / 10, rtol=0.01)
    assert source in read.notes[-1]


def test_a_ccd_is_as_live_in_every_phase_and_a_given_value_wins(tmp_path, blinded):
    keys = {"DTCOR": 0.9, "TELESCOP": "CHANDRA", "INSTRUME": "ACIS"}
    file = write(tmp_path / "e.fits", at_centre(TIME=blinded[0]), keys, [("GTI", [[0, 600]], {})])
    assert_allclose(cubes(file, ephemeris=HERTZ).weight, 0.09)
    given = {"detectors": {"a": {"events": file, "livetime": 1}}}
    assert_allclose(cubes(top=given, ephemeris=HERTZ).weight, 0.1)


F0, F1, EPOCH = "641.9282333345544203", "-4.330901553450D-14", "55321.123456789012345"
PAR = (
    f"PSRJ J0000+00\nRAJ 02:00:00 1 0.1\nC a remark\nF0 {F0} 1 1e-11\nF1 {F1}\nPEPOCH {EPOCH}\nDM "
    "71\n"
)


def folded(tmp_path, text, encode=str.encode):
    """Events at the middle of phase 3, eleven years after the epoch."""
    f0, f1 = (Fraction(Decimal(each.replace("D", "e"))) for each in (F0, F1))
    start, times = (50000 - Fraction(EPOCH)) * 86400, []
    for time in map(Fraction, (8e8, 8.001e8, 8.1e8)):
        wait = start + time
        times.append(float(time + (Fraction(35, 100) - (f0 * wait + f1 * wait**2 / 2) % 1) / f0))
    (tmp_path / "p.par").write_bytes(encode(text))
    file = write(tmp_path / "e.fits", at_centre(TIME=times), gtis=LONG)
    return cubes(file, ephemeris=tmp_path / "p.par")


def in_tcb():
    rate = Fraction("1.550519768e-8")
    epoch = (Fraction(EPOCH) - rate * Fraction("43144.0003725")) / (1 - rate)
    values = Fraction(F0) * (1 - rate), Fraction(F1.replace("D", "e")) * (1 - rate) ** 2, epoch
    texts = (Decimal(each.numerator) / each.denominator for each in values)
    return "F0 {}\nF1 {}\nPEPOCH {}\nEPHVER 5\n".format(*texts)


@pytest.mark.parametrize(
    ("text", "encode"),
    [
        (PAR, str.encode),
        (PAR.lower().replace(" ", "\t") + "GLF0_1 0.0\n", str.encode),
        (PAR.replace("\n", "\r\n"), lambda text: codecs.BOM_UTF16_LE + text.encode("utf-16-le")),
        (in_tcb(), str.encode),
    ],
)
def test_a_par_file_folds_at_full_precision(tmp_path, text, encode):
    assert per_phase(folded(tmp_path, text, encode))[3] == 3


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PAR + "BINARY ELL1\nPB 0.1", "BINARY, PB describe.* an orbit.*PULSE_PHASE"),
        (PAR + "IFUNC1 55000 0.1", "IFUNC1 describe.* timing noise"),
        (PAR + "GLF0_2 1e-6", "line 8: GLF0_2 needs its glitch's epoch, GLEP_2"),
        (PAR + "GLEP_1 55000\nGLF0D_1 1e-6", "GLF0D_1 needs a time constant, GLTD_1"),
        (PAR + "WAVE1 0.1 0.2", "WAVE1 needs WAVE_OM"),
        (PAR + "F2 1e-999999999", "too large an exponent"),
        (PAR + "F2 -1", "gives a spin of -"),
        (PAR + "NOVELTY 3", "line 8: 'NOVELTY'"),
        (PAR + "F0 3", "F0 is given twice"),
        (PAR.replace("641.", "641,"), "line 4: F0.*decimals with a point"),
        ("F0 3", "needs PEPOCH"),
    ],
)
def test_terms_that_cannot_be_applied_are_refused_by_name(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        folded(tmp_path, text)


def test_a_changed_par_file_is_another_sweep(tmp_path):
    folded(tmp_path, PAR)
    settings = {
        "events": {"ephemeris": tmp_path / "p.par"},
        "detectors": {"a": {"events": tmp_path / "e.fits"}},
    }
    before = band_identity(load_config(settings), "all")
    (tmp_path / "p.par").write_text(PAR.replace("641.9", "641.8"))
    assert band_identity(load_config(settings), "all") != before


@given(st.floats(-1e9, 1e9), st.floats(0, 1e5))
def test_moving_the_epoch_keeps_the_phase(start, wait):
    series = [Fraction(30), Fraction("-3.7e-10"), Fraction("1e-20"), Fraction("1e-30")]
    time = Fraction(start + wait)
    exact = sum(each * time**n / [1, 2, 6, 24][n - 1] for n, each in enumerate(series, 1))
    turns = Spin.near(start, Fraction(), series).turns(np.array(start + wait))
    assert abs((turns - float(exact % 1) + 0.5) % 1 - 0.5) < 1e-6


def test_a_stale_ephemeris_is_flagged_with_the_best_frequency(tmp_path):
    random = np.random.default_rng(0)
    times = (random.integers(0, 296_000, 1500) + random.normal(0.3, 0.15, 1500)) / 29.6
    x, y = random.normal((100, 200), 1.3, (1500, 2)).T
    file = write(
        tmp_path / "e.fits", {"TIME": times, "X": x, "Y": y}, gtis=[("GTI", [[0, 1e4]], {})]
    )
    field = {"x": 100, "y": 200, "size": 16}
    assert "no_pulse" not in loaded(file, field=field, ephemeris={"f0": 29.6, "epoch": 0}).flags
    stale = {"field": field, "ephemeris": {"f0": 29.601, "epoch": 0}}
    assert "nearby is 29.6000" in loaded(file, **stale).flags["no_pulse"]
    with pytest.raises(InputError, match=r"no significant pulse.*nearby is 29\.6000"):
        loaded(file, **stale, psf="pulsed")


def test_a_map_is_cut_to_the_events_by_its_wcs(tmp_path):
    x, y = scattered(np.random.default_rng(0))
    file = write(tmp_path / "e.fits", {"X": x, "Y": y})
    wcs = cubes(file, field={"x": 100, "y": 200, "size": 60}).first.wcs
    ramp = np.arange(3600.0).reshape(60, 60)
    observation = loaded(file, exposure=fits.ImageHDU(ramp, wcs.to_header())).observation
    assert_array_equal(observation.response.exposure[0][observation.window], ramp[27:33, 26:34])


@pytest.mark.parametrize("drift", [0, 25])
def test_a_source_that_wanders_is_flagged_and_one_that_varies_is_not(tmp_path, drift):
    random = np.random.default_rng(0)
    # The source is ten times brighter in the first tenth of the time.
    own = np.append(random.uniform(0, 1e3, 6000), random.uniform(1e3, 1e4, 6000))
    away = np.clip(own % 1000 - 900, 0, None) / 100 * drift
    spread = 1.5 * random.standard_t(4, (2, len(own))) + [0 * away, away]
    places = np.add(np.hstack([spread, random.uniform(-32, 32, (2, 3000))]), [[100], [200]])
    times = np.append(own, random.uniform(0, 1e4, 3000))
    file = write(tmp_path / "e.fits", {"X": places[0], "Y": places[1], "TIME": times}, gtis=LONG)
    band = loaded(file, field=FIELD | {"size": 64})
    assert ("unsteady_image" in band.flags) == bool(drift)
