"""A batch's targets: configurations, files or folders for `init`, and tables of either."""

import csv
import glob
import io
import os
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from astropy.table import Table

from srtsearch.config.schema import Config
from srtsearch.config.values import folder_name
from srtsearch.config.yaml_text import parse_yaml
from srtsearch.errors import InputError
from srtsearch.messages import tell_notes
from srtsearch.text import UNDECODABLE, read_text

CONFIGURATIONS = (".yaml", ".yml", ".json")
TABLES = (".csv", ".tsv", ".ecsv", ".txt")
PACKED = (".gz", ".bz2")
NAME_COLUMNS, PATH_COLUMNS = ("target", "name"), ("path", "config", "folder", "files")
DELIMITERS = ",;\t"

Row = tuple[int, Sequence[str]]


@dataclass(frozen=True)
class Target:
    """`path` is whole, and may be a pattern. A target that a table has named keeps that name."""

    path: Path
    given_name: str | None = None
    overrides: Mapping[str, Any] = field(default_factory=dict)

    @property
    def is_configuration(self) -> bool:
        return _has_suffix(self.path, CONFIGURATIONS)

    @property
    def own_name(self) -> str:
        """The folder's name or the file's stem; for a pattern, the name of its folder."""
        path = self.path
        while glob.has_magic(path.name) and not path.exists():
            path = path.parent
        if path.is_dir():
            return path.name
        return (path.with_suffix("") if path.suffix.lower() in PACKED else path).stem

    @property
    def files(self) -> list[Path]:
        matches = [] if self.path.exists() else sorted(glob.glob(str(self.path)))
        return list(map(Path, matches)) or [self.path]


def read_targets(given: Sequence[Any]) -> list[Target]:
    targets: list[Target] = []
    for each in given:
        if not isinstance(each, str | os.PathLike):
            raise InputError(
                f"a target is the name of a file or a folder, got {type(each).__name__}"
            )
        path = _whole(Path.cwd(), os.fspath(each))
        targets += _listed_in(path) if _has_suffix(path, TABLES) else [Target(path)]
    if not targets:
        raise InputError("give at least one target: a configuration, a folder or a table of them")
    return targets


def by_name(targets: Sequence[Target], earlier: Mapping[str, Path]) -> dict[str, Target]:
    """Name the targets of a catalogue that has these `earlier` ones, which keep their names.

    New targets that would share a name, such as a/srtsearch.yaml and b/srtsearch.yaml, get that of
    their folder before it.
    """
    known = {path: name for name, path in sorted(earlier.items(), reverse=True)}
    users = defaultdict(set)
    for name, path in earlier.items():
        # One whose files are gone has been moved, and passes on its name.
        if Target(path).files[0].exists():
            users[name.casefold()].add(path)
    names = [each.given_name or known.get(each.path) or each.own_name for each in targets]
    for name, each in zip(names, targets, strict=True):
        users[name.casefold()].add(each.path)
    named: dict[str, tuple[str, Target]] = {}
    for name, each in zip(names, targets, strict=True):
        if len(users[name.casefold()]) > 1 and not (each.given_name or each.path in known):
            name = f"{each.path.parent.name}-{name}"
        try:
            folder_name(name)
        except ValueError as error:
            raise InputError(f"{each.path}: {error}; name it in a table of targets") from None
        if named.setdefault(name.casefold(), (name, each))[1] != each:
            raise InputError(f"two targets would be called {name!r}; name them in a table")
    return dict(named.values())


def _has_suffix(path: Path, suffixes: Sequence[str]) -> bool:
    return path.suffix.lower() in suffixes and not path.is_dir()


def _whole(folder: Path, name: str) -> Path:
    if "\0" in name:
        raise InputError(f"{name!r}: a path cannot hold a NUL character")
    path = folder / os.path.expanduser(name)
    return path.resolve() if path.name in ("", "..") else path.parent.resolve() / path.name


def _listed_in(table: Path) -> Iterator[Target]:
    """Any other column that is a key of the configuration sets that key, where it has a value."""
    (_, header), *rows = _rows(table)
    titles = list(map(_as_key, header))
    if twice := next((each for each in titles if each and titles.count(each) > 1), None):
        raise InputError(f"{table}: has two columns {twice!r}")
    path_column = next(each for each in (*PATH_COLUMNS, "target") if each in titles)
    name_column = next((e for e in NAME_COLUMNS if e in titles and e != path_column), None)
    others = [title for title in titles if title and title not in (path_column, name_column)]
    keys = [title for title in others if title.split(".")[0] in Config.model_fields]
    if unused := [title for title in others if title not in keys]:
        tell_notes(table.name, [f"not used, as they are no keys: {', '.join(unused)}"])
    for line, cells in rows:
        place, row = f"{table}, line {line}", dict(zip(titles, cells, strict=False))
        if any(cells[len(titles) :]):
            raise InputError(f"{place}: has more cells than the header; quote one with a comma")
        if not row.get(path_column):
            raise InputError(f"{place}: has nothing in the column {path_column!r}")
        if UNDECODABLE in "".join(row.get(each, "") for each in (path_column, name_column or "")):
            raise InputError(f"{place}: is not UTF-8; save the file as UTF-8")
        name = row.get(name_column or "") or None
        try:
            name = name and folder_name(name)
        except ValueError as error:
            raise InputError(f"{place}: {error}") from None
        overrides = {key: _value(row[key], table, place) for key in keys if row.get(key)}
        yield Target(_whole(table.parent, row[path_column]), name, overrides)


def _as_key(title: str) -> str:
    """Further on in a key, the letter case may be that of a detector's name."""
    first, dot, rest = title.partition(".")
    return first.lower() + dot + (rest.lower() if title.isupper() else rest)


def _value(cell: str, table: Path, place: str) -> Any:
    """A cell is YAML, as after `--set`. One that names a file beside the table means that file."""
    if cell.startswith("#"):
        # YAML would take a spreadsheet's #N/A for a comment, and so for no value.
        raise InputError(f"{place}: {cell!r} is no value; mend the cell or empty it")
    value = parse_yaml(cell, place)
    is_file = isinstance(value, str) and os.path.isfile(table.parent / value)
    return table.parent / value if is_file else value


def _rows(table: Path) -> list[Row]:
    """Return the header and the rows below it that hold anything, each with its line."""
    text = read_text(table)
    if text.startswith("# %ECSV"):
        candidates = [_ecsv_rows(text, table)]
    else:
        candidates = [_csv_rows(text, each, table) for each in DELIMITERS]
    for rows in candidates:
        for index, (_, cells) in enumerate(rows):
            if {cell.lower() for cell in cells} & {*PATH_COLUMNS, "target"}:
                return rows[index:]
    raise InputError(
        f"{table}: a table of targets needs a column 'path', and commas, semicolons or tabs"
    )


def _csv_rows(text: str, delimiter: str, table: Path) -> list[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(f"{table}, line {reader.line_num}: {error}") from None
    return [(line, cells) for line, cells in rows if any(cells) and not cells[0].startswith("#")]


def _ecsv_rows(text: str, table: Path) -> list[Row]:
    try:
        content = Table.read(text.splitlines(), format="ascii.ecsv")
    except (ValueError, LookupError, TypeError) as error:
        raise InputError(
            f"{table}: not a whole ECSV table ({str(error).splitlines()[0]})"
        ) from None
    # A quantity keeps its unit, so that a key that cannot take one says so.
    columns = [
        ["" if cell is None else f"{cell} {each.unit or ''}".strip() for cell in each.tolist()]
        for each in content.itercols()
    ]
    first = len(text.splitlines()) - len(content)
    return list(enumerate([content.colnames, *zip(*columns, strict=True)], first))
