"""Tables of targets as people save them, and the names that targets get."""

from pathlib import Path

import pytest
from astropy.table import Table
from hypothesis import given
from hypothesis import strategies as st

from srtsearch import InputError
from srtsearch.readers.targets import Target, by_name, read_targets

ROWS = [["target", "path", "search.folds"], ["Crab, 2016", "obs/1", "3"], ["007", "b.yaml", ""]]


def wanted(folder):
    return [
        Target(folder / "obs/1", "Crab, 2016", {"search.folds": "3"}),
        Target(folder / "b.yaml", "007"),
    ]


@pytest.mark.parametrize("delimiter", [",", ";", "\t", ", "])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_table_is_read_however_it_was_saved(tmp_path, delimiter, encoding):
    lines = [delimiter.join(f'"{cell}"' for cell in row) for row in ROWS]
    text = "\r\n".join(
        ["My pulsars", "", lines[0].replace("path", "Path"), "# one", *lines[1:], ""]
    )
    (tmp_path / "list.csv").write_bytes(text.encode(encoding))
    assert read_targets([tmp_path / "list.csv"]) == wanted(tmp_path)


def test_ecsv_and_other_columns(tmp_path, caplog):
    table = Table(rows=ROWS[1:], names=ROWS[0])
    table["distance"] = [2.0, 4.5]
    table.write(tmp_path / "list.ecsv")
    assert read_targets([tmp_path / "list.ecsv"]) == wanted(tmp_path)
    assert "not used, as they are no keys: distance" in caplog.text


def test_files_and_patterns_start_from_the_tables_folder(tmp_path):
    (tmp_path / "obs").mkdir()
    for name in ("spin.par", "obs/a.evt", "obs/b.evt"):
        (tmp_path / name).touch()
    (tmp_path / "list.csv").write_text("files,events.ephemeris\nobs/*.evt,spin.par\n")
    (target,) = read_targets([tmp_path / "list.csv"])
    assert (target.own_name, [each.name for each in target.files]) == ("obs", ["a.evt", "b.evt"])
    assert target.overrides == {"events.ephemeris": tmp_path / "spin.par"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (b"ra,dec\n1,2\n", "needs a column 'path'"),
        (b"path\n", "at least one target"),
        (b"path,Path\na,b\n", "two columns 'path'"),
        (b"target,path\na,\n", "line 2: has nothing in the column 'path'"),
        (b"path,search.mu\na,[1, 2]\n", "line 2: has more cells"),
        (b"target,path\n../up,a\n", "line 2: .* cannot name a folder"),
        (b"PATH,SOURCE.RA\na,#N/A\n", "line 2: '#N/A' is no value"),
        (b"path\ncaf\xe9\n", "line 2: is not UTF-8"),
        (b"# %ECSV 1.0\n# ---\npath\n", "not a whole ECSV"),
    ],
)
def test_a_table_that_cannot_be_used_is_one_line(tmp_path, text, message):
    (tmp_path / "list.csv").write_bytes(text)
    with pytest.raises(InputError, match=message):
        read_targets([tmp_path / "list.csv"])


@given(st.text('path,;\t"\n#[{ *~\0é', max_size=40))
def test_any_text_is_read_or_refused(tmp_path_factory, text):
    (path := tmp_path_factory.getbasetemp() / "any.csv").write_text(f"path,source\n{text}")
    try:
        assert all(each.path.is_absolute() for each in read_targets([path]))
    except InputError as error:
        assert "\n" not in str(error)


def test_targets_keep_their_names_and_new_ones_take_none_of_those(tmp_path):
    first, second = (tmp_path / name / "srtsearch.yaml" for name in "ab")
    first.parent.mkdir()
    first.touch()
    both = [Target(first), Target(second), Target(first), Target(Path("/x/obs.fits.gz"))]
    assert list(by_name(both, {})) == ["a-srtsearch", "b-srtsearch", "obs"]
    assert list(by_name(both[:2], {"srtsearch": first})) == ["srtsearch", "b-srtsearch"]
    # It has been moved.
    assert list(by_name(both[:1], {"srtsearch": second})) == ["srtsearch"]
    with pytest.raises(InputError, match="two targets would be called 'crab'"):
        by_name([Target(first, "Crab"), Target(second, "crab")], {})
