"""catalogue.ecsv and index.html: a row for each band of each target, from the sweeps' own files."""

import io
import json
import os
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np
from astropy.io import fits
from astropy.table import Column, Table

from srtsearch.analysis.physical import ENERGY_FLUX, PHOTON_FLUX
from srtsearch.analysis.quoted import quoted
from srtsearch.errors import InputError
from srtsearch.readers.products.names import natural_order
from srtsearch.report.files import THUMBNAIL
from srtsearch.report.page import embedded, rendered
from srtsearch.store.catalogue import CatalogueFolder
from srtsearch.store.folder import SweepFolder, stored_selection
from srtsearch.text import choices_text

Row = dict[str, Any]
FAILED = "failed"
# The columns that have a 90% range, each with its measurement's key and its unit.
RANGED = {
    "nebula_flux": ("nebula_flux", None),
    "source_flux": ("source_flux", None),
    **{
        f"{part}_{kind}": (f"physical.{part}.{kind}", unit)
        for part in ("nebula", "source")
        for kind, unit in (("photon_flux", PHOTON_FLUX), ("energy_flux", ENERGY_FLUX))
    },
    "minor_fwhm": ("fwhm_arcsec.minor", "arcsec"),
    "major_fwhm": ("fwhm_arcsec.major", "arcsec"),
    "minor_fwhm_pixels": ("fwhm_pixels.minor", "pixel"),
    "major_fwhm_pixels": ("fwhm_pixels.major", "pixel"),
}
ENDS = ("", "_low", "_high")
NUMBERS = {
    **dict.fromkeys(("mu", "gamma", "counts")),
    **{name + end: unit for name, (_, unit) in RANGED.items() for end in ENDS},
    **dict.fromkeys(("nebula_flux_limit", "sigmas")),
}
WORDS_BEFORE = ("target", "band", "status")
WORDS_AFTER = ("flux_unit", "choices", "flags", "summary", "sweep")


def rows_of(target: str, sweep: SweepFolder) -> list[Row]:
    """Return a row for each band that has a result. Raises `InputError` if there is none."""
    bands = [name for name in sweep.manifest().bands if sweep.selection_path(name).exists()]
    try:
        rows = [{"target": target, **_band_row(sweep, name)} for name in bands]
    except (OSError, ValueError, LookupError, TypeError) as error:
        raise InputError(f"{sweep.path}: its results are damaged") from error
    if not rows:
        raise InputError(f"{sweep.path}: has no result")
    return rows


def failed_row(target: str, sweep: SweepFolder, cause: str) -> Row:
    place = str(sweep.path) if sweep.manifest_path.exists() else ""
    return {"target": target, "status": FAILED, "summary": cause, "sweep": place}


def _band_row(sweep: SweepFolder, band: str) -> Row:
    selection = stored_selection(sweep, band)
    analysis = json.loads((sweep.path / band / "analysis.json").read_bytes())
    row = {
        "band": band,
        "status": analysis["verdict"]["status"],
        "mu": selection["mu"],
        "gamma": selection["gamma"],
        "counts": analysis["counts"]["observed"],
        "nebula_flux_limit": (analysis["upper_limit"] or {}).get("flux"),
        "sigmas": analysis.get("uncertainty", {}).get("sigmas"),
        "flux_unit": fits.getheader(sweep.result_path(band)).get("BUNIT", ""),
        "choices": choices_text(selection["choices"]),
        "flags": ", ".join(selection["flags"]),
        "summary": analysis["verdict"]["summary"],
        "sweep": str(sweep.path),
    }
    # Sizes are quoted in pixels where there is no other unit.
    measured = [*quoted(analysis), *quoted(analysis | {"pixel_arcsec": None})]
    values = {each.key: (each.value, each.low, each.high) for each in measured}
    for name, (key, _) in RANGED.items():
        row |= {name + end: value for end, value in zip(ENDS, values.get(key, ()), strict=False)}
    return row


def catalogue_table(rows: Sequence[Row]) -> Table:
    """What a row lacks is NaN, or an empty text."""
    table = Table()
    for name in (*WORDS_BEFORE, *NUMBERS, *WORDS_AFTER):
        if name in NUMBERS:
            table[name] = Column([row.get(name) for row in rows], dtype=float, unit=NUMBERS[name])
        else:
            table[name] = np.array([_one_line(row.get(name, "")) for row in rows], str)
    return table


def in_order(rows: Mapping[str, Sequence[Row]]) -> list[Row]:
    """The order in which the targets have finished leaves no trace."""
    targets = sorted(rows, key=lambda target: (natural_order(target), target))
    return [row for target in targets for row in rows[target]]


def catalogue_files(
    folder: CatalogueFolder, rows: Sequence[Row], waiting: int
) -> dict[Path, bytes]:
    """So many more targets are `waiting`."""
    page = rendered(
        "catalogue.html.jinja",
        name=folder.path.name,
        rows=[_shown(folder, row) for row in rows],
        targets=len({row["target"] for row in rows}),
        failed=sum(row["status"] == FAILED for row in rows),
        waiting=waiting,
        has={name for row in rows for name, value in row.items() if value},
        needs_pixels=any("minor_fwhm_pixels" in row and "minor_fwhm" not in row for row in rows),
    )
    return {
        folder.table_path: _ecsv(catalogue_table(rows)).encode(errors="replace"),
        folder.page_path: page.encode(errors="replace"),
    }


def _ecsv(table: Table) -> str:
    text = io.StringIO()
    table.write(text, format="ascii.ecsv")
    header, titles, body = text.getvalue().partition(f"\n{' '.join(table.colnames)}\n")
    # Astropy leaves a name such as #1 unquoted, and would then read its row as a comment.
    return header + titles + re.sub(r"(?m)^#[^ ]*", r'"\g<0>"', body)


def _shown(folder: CatalogueFolder, row: Row) -> Row:
    def link(path: Path) -> str | None:
        return quote(os.fsencode(os.path.relpath(path, folder.path))) if path.exists() else None

    shown = dict.fromkeys((*WORDS_BEFORE, *NUMBERS, *WORDS_AFTER, "report", "thumbnail")) | row
    if row["status"] != FAILED:
        band = Path(row["sweep"], row["band"])
        shown["report"] = link(band.with_name("report.html")) or link(band / "image.png")
        with suppress(OSError):
            shown["thumbnail"] = embedded((band / THUMBNAIL).read_bytes())
    return shown | {"log": link(folder.log_path(row["target"]))}


def _one_line(text: str) -> str:
    return " ".join(text.splitlines())
