import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from srtsearch import InputError
from srtsearch.config.identity import band_identity
from srtsearch.config.loading import load_config, parse_assignments
from srtsearch.credentials import redacted, scrubbed
from srtsearch.text import number

TEXT = """\
# Crabe, fenêtre étroite
source: {x: 11, y: 8}
detectors:
  a: &a {counts: données/a b.fits, psf: ~/psf.fits, livetime: 0.75}
  b: {<<: *a, exposure: 2}
search:
  mu: 1e-5
"""
DETECTORS = "detectors: {a: {counts: c.fits, psf: p.fits}}\n"


def load(folder, content, **overrides):
    path = folder / "crab.yaml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_config(path, overrides)


def test_defaults_are_the_papers(tmp_path):
    config = load(tmp_path, DETECTORS)
    assert config.name == "crab"
    assert config.search.mu == config.search.gamma == tuple(float(f"1e{n}") for n in range(-10, 1))
    assert (config.search.folds, config.search.rule, config.margin) == (5, "one-se", 10)
    assert list(config.bands) == ["all"]


def test_paths_aliases_and_numbers(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", "/home/someone")
    config = load(tmp_path, TEXT, **{"detectors.a.livetime": 0.5})
    assert config.search.mu == (1e-5,)
    assert config.detectors["b"].counts[0].path == tmp_path / "données/a b.fits"
    assert str(config.detectors["b"].psf.file) == "/home/someone/psf.fits"
    assert [each.livetime for each in config.detectors.values()] == [(0.5,), (0.75,)]


@pytest.mark.parametrize(
    "content",
    [
        *(
            TEXT.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
        ),
        *(TEXT.replace("\n", end) for end in ("\r\n", "\r", " \t\n")),
        *(
            TEXT.replace("1e-5", same)
            for same in ("1.0E-05", "'.00001'", "1d-5", "+1e−5", "[1e-5]")
        ),
        TEXT.replace(": ", ":\t"),
        TEXT.replace("x: 11", "x: 011"),
        TEXT.encode().replace("fenêtre".encode(), "fenêtre".encode("latin-1")),
    ],
)
def test_spelling_and_encoding_do_not_matter(tmp_path, content):
    assert load(tmp_path, content).model_dump() == load(tmp_path, TEXT).model_dump()


BOMB = "".join(f"k{n}: &k{n} [{', '.join([f'*k{n - 1}' if n else '1'] * 9)}]\n" for n in range(12))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (DETECTORS + "serach: {}", "unknown key 'serach'; did you mean 'search'"),
        (DETECTORS + "search: {mu: {mx: 1}}", "search.mu: unknown key 'mx'; did you mean 'max'"),
        (DETECTORS + "margin: 1\nmargin: 2", "line 3: 'margin' is given twice, first on line 2"),
        (DETECTORS + "search: {folds: 1}", "search.folds: should be greater than or equal to 2"),
        (DETECTORS + "search: {folds: 2.5}", "search.folds: expected a whole number"),
        (DETECTORS + "search: {mu: [-1]}", "search.mu: should be greater"),
        (DETECTORS + "search: {mu: []}", "search.mu: cannot be empty"),
        (DETECTORS + "search: {mu: .nan}", "search.mu: expected a number"),
        (DETECTORS + "search:\n  mu: 0,5", "write decimals with a point"),
        (DETECTORS + "search: {mu: {min: 2, max: 1}}", "min (2) is above max (1)"),
        (DETECTORS + "search: {mu: {per_decade: 1e9}}", "more than 1000 values"),
        (DETECTORS + "search: {mu: {per_decade: 90}, gamma: {per_decade: 90}}", "the limit"),
        (DETECTORS + "search: {rule: best}", "search.rule: should be 'one-se'"),
        (DETECTORS + "phases: [[0, 0.5], [0.4, 1]]", "phases: [0, 0.5] overlaps"),
        (DETECTORS + "phases: [[0.05, 0.5], [0.8, 1.1]]", "overlaps"),
        (DETECTORS + "phases: 1e9", "phases: expected a whole number"),
        (DETECTORS + "margin: 1e6", "margin: should be less"),
        (DETECTORS + "source: {x: 1}", "source: give either x and y"),
        (DETECTORS + "name: ../x", "name: '../x' cannot name a folder"),
        (DETECTORS + "bands: {../x: {}}", "cannot name a folder"),
        (DETECTORS + "bands: {a: {}, A: {}}", "would clash"),
        (DETECTORS + "bands: {s: {detectors: [z]}}", "'z' is not one of the detectors"),
        ("detectors: {a: {livetime: [1, 1.2]}}", "detectors.a.livetime: should be less"),
        ("detectors: {a: {livetime: 0}}", "detectors.a.livetime: should be greater"),
        ("detectors: {a: {background: -1}}", "background: cannot be negative"),
        ("detectors: {a: {psf: p, response: r}}", "psf or response, not both"),
        ("detectors:\n\ta: {}", "line 2: not valid YAML: indent with spaces"),
        ("margin: 1", "detectors: is required"),
        ("", "expected keys such as 'detectors'"),
        ("a: &a [*a]", "an alias contains itself"),
        (BOMB, "aliases expand past"),
        (TEXT.encode("latin-1"), "line 4: this value is not UTF-8"),
        pytest.param("#" * 2**21, "bytes at most", id="huge"),
    ],
)
def test_a_bad_configuration_gets_one_line(tmp_path, content, message):
    with pytest.raises(InputError, match=re.escape(message)) as caught:
        load(tmp_path, content)
    assert "crab.yaml" in str(caught.value)
    assert "\n" not in str(caught.value)


values = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=5),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=2)
    ),
    max_leaves=5,
)


@pytest.mark.parametrize(
    "key",
    [
        *("source", "phases", "bands", "name", "search.mu", "search.seed", "bands.s.detectors"),
        *("detectors.a", "detectors.a.psf", "detectors.a.livetime", "detectors.a.exposure"),
    ],
)
@given(value=values)
def test_any_value_is_taken_or_refused_in_one_line(key, value):
    try:
        config = load_config({"detectors": {"a": {}}}, {key: value})
    except InputError as error:
        assert "\n" not in str(error)
    else:
        assert config.detectors


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_numbers_survive_any_spelling(value):
    assert {number(f"{value:.17e}".replace("e", letter)) for letter in "eEdD"} == {value}


def test_names_that_yaml_would_convert_stay_names(tmp_path):
    assert list(load(tmp_path, DETECTORS + "bands: {no: , 010: , 3.60: }").bands) == [
        "no",
        "010",
        "3.60",
    ]


def test_a_wider_range_keeps_the_old_values(tmp_path):
    def mu(low):
        sets = parse_assignments([f"search.mu.min={low}", "search.mu.per_decade=4"])
        return set(load(tmp_path, DETECTORS, **sets).search.mu)

    assert mu("1e-3") < mu("1e-7")


def test_identity_follows_content_and_not_place(tmp_path):
    def identity(folder, content):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "c.fits").write_text(content)
        (tmp_path / folder / "p.fits").write_text("psf")
        return band_identity(load(tmp_path / folder, DETECTORS), "all")

    assert identity("here", "photons") == identity("there", "photons") != identity("new", "others")


@pytest.mark.parametrize(
    ("uri", "clean"),
    [
        ("https://me:s3cret@host:5/x", "https://host:5/x"),
        ("postgresql://me:a@s3cret@host/db?password=s3cret", "postgresql://host/db"),
        ("https://s3cret@host", "https://host"),
        ("me:s3cret@host:5", "host:5"),
        ("sqlite:////data/me@work/m.db", "sqlite:////data/me@work/m.db"),
    ],
)
def test_credentials_are_taken_out(uri, clean):
    assert redacted(uri) == clean
    assert "s3cret" not in scrubbed(f"cannot reach {uri}/api", uri)
