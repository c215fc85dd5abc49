"""result.fits and systematics.fits. docs/outputs.md describes every HDU."""

import tempfile
from collections.abc import Iterator, Sequence
from itertools import chain, count
from typing import Any

import numpy as np
from astropy.io import fits

from srtsearch.analysis.assumptions import changes_in_words
from srtsearch.analysis.band import CalibratedBand
from srtsearch.analysis.quoted import quoted
from srtsearch.analysis.result import Deconvolution, brightness_scale
from srtsearch.analysis.systematics import Variation
from srtsearch.data.band import Band
from srtsearch.readers.sky import wcs_header
from srtsearch.solvers.method import Method
from srtsearch.verdict.quality import IN_DOUBT, UNSEEN, WRONG
from srtsearch.version import __version__


def result_bytes(band: CalibratedBand, result: Deconvolution, method: Method) -> bytes:
    field, sky = _header(band), _header(band, band.observation.origin)
    primary = fits.PrimaryHDU(result.nebula, field)
    primary.header.update(
        BUNIT=(result.unit, "per pixel, fully live, at an exposure of 1"),
        MU=(result.mu, "smoothness weight"),
        GAMMA=(result.gamma, "flux weight"),
        COST=(result.cost, "cost at the solution"),
        CONVERGD=(result.converged, "whether the solver converged"),
        SOLVER=method.solver,
        SMOOTH=method.smoother.name,
        BAND=ascii_text(result.band),
        RULE=(result.rule or "none", "rule that selected MU and GAMMA"),
        FLAGS=",".join(result.flags),
        CREATOR=f"srtsearch {__version__}",
    )
    if band.observation.guide is not None:
        primary.header["COUPLING"] = (result.coupling, "guidance by another image")
    if not result.unit:
        del primary.header["BUNIT"]
    # A keyword has eight letters at most. The table of sources has them all.
    for suffix, (y, x) in zip(_suffixes(), band.observation.sources[:99], strict=False):
        primary.header[f"SRC_X{suffix}"] = (x + 1, "point source, pixel counted from 1")
        primary.header[f"SRC_Y{suffix}"] = (y + 1, "point source, pixel counted from 1")
    if errors := result.uncertainty:
        primary.header["PVALUE"] = (errors.p_value, "against point sources and background alone")
        primary.header["SIGMAS"] = (errors.significance, "the same in sigmas, at least")
    for change in changes_in_words(result.analysis["alternatives"]):
        primary.header.add_history(ascii_text(change.replace("±", "+/-")))
    for advice in result.flags.values():
        primary.header.add_comment(ascii_text(advice))

    cube = field.copy()
    cube.update({f"DET{index}": ascii_text(name) for index, name in enumerate(band.detectors, 1)})
    return fits_bytes(
        primary,
        _image("SKY", result.sky, sky, result.unit),
        _image("EFFICIENCY", result.efficiency, sky, None),
        _flux_table(result),
        _image("TOTAL", result.total, field, result.unit),
        _image("MODEL", result.model, cube, "count"),
        _image("RESIDUAL", result.residual, cube, None),
        *([_image("ERROR", errors.nebula, field, result.unit)] if errors else []),
        *([_region_table(result)] if result.analysis.get("regions") else []),
        *(
            [_source_table(result)]
            if len(result.fluxes) > 1 or band.calibration.finds_stars
            else []
        ),
        _quality_image(result, field),
        _range_table(result),
        _image("OBSERVED", result.observed, field, result.unit),
        *([_brightness_image(result, field)] if result.analysis["physical"] else []),
    )


def variations_bytes(nominal: Deconvolution, varied: Sequence[Variation]) -> bytes:
    header = wcs_header(nominal.wcs)
    hdus = [
        _image(f"VARIED{n}", each.nebula, header, nominal.unit) for n, each in enumerate(varied, 1)
    ]
    for hdu, each in zip(hdus, varied, strict=True):
        hdu.header["CHANGE"] = ascii_text(each.name.replace("′", " arcmin"))
    return fits_bytes(fits.PrimaryHDU(nominal.nebula, header), *hdus)


def fits_bytes(*hdus: Any) -> bytes:
    # Astropy writes to a file in blocks, and to memory value by value.
    with tempfile.TemporaryFile() as file:
        fits.HDUList(list(hdus)).writeto(file)
        file.seek(0)
        return file.read()


def ascii_text(text: str) -> str:
    """FITS headers hold printable ASCII only; anything else is written as an escape."""
    return text.encode("unicode_escape").decode()


def _header(band: Band, origin: tuple[int, int] = (0, 0)) -> fits.Header:
    """With the band's labels, for a grid on which its first pixel has the index `origin`."""
    header = wcs_header(band.wcs, origin)
    for key, value in band.labels.items():
        header[key] = ascii_text(value) if isinstance(value, str) else value
    for axis, shift in zip("21", origin, strict=True):
        for key in {f"LTV{axis}", f"CRPIX{axis}P"} & band.labels.keys():
            header[key] += shift
    return header


def _quality_image(result: Deconvolution, header: fits.Header) -> fits.ImageHDU:
    hdu = _image("QUALITY", result.quality, header, None)
    hdu.header.update(
        UNSEEN=(UNSEEN, "bit: no detector saw the pixel"),
        CAUTION=(IN_DOUBT, "bit: in the place of a caution"),
        UNRELIAB=(WRONG, "bit: in the place of a graver finding"),
    )
    return hdu


def _brightness_image(result: Deconvolution, header: fits.Header) -> fits.ImageHDU:
    physical = result.analysis["physical"]
    scale, unit = brightness_scale(result, physical=True)
    hdu = _image("BRIGHTNESS", scale * result.nebula, header, unit.to_string("fits"))
    hdu.header["PHOINDEX"] = (physical["index"], "the photon index that is assumed")
    if physical["energy"]:
        per_unit, (low, high) = physical["per_unit"], physical["energy"]
        erg = per_unit["energy_flux"] / per_unit["photon_flux"]
        hdu.header.update(E_MIN=(low, "keV"), E_MAX=(high, "keV"), ERG_PHOT=(erg, "erg per photon"))
    return hdu


def _flux_table(result: Deconvolution) -> fits.BinTableHDU:
    columns = {"FLUX": result.flux, "PULSED": result.pulsed_flux}
    for index, (suffix, pulse) in enumerate(
        zip(_suffixes(), result.analysis["pulse"], strict=False)
    ):
        columns |= {f"FLUX{suffix}": pulse["flux"], f"PULSED{suffix}": pulse["pulsed_flux"]}
        if result.uncertainty:
            columns[f"FLUX_ERR{suffix}"] = result.uncertainty.fluxes[index]
    edges = zip(("PHASE_LO", "PHASE_HI"), result.phases.T, strict=True)
    table = [fits.Column(name, "D", array=values) for name, values in edges]
    table += [
        fits.Column(name, "D", result.unit or None, array=values)
        for name, values in columns.items()
    ]
    return fits.BinTableHDU.from_columns(table, name="FLUX")


def _source_table(result: Deconvolution) -> fits.BinTableHDU:
    sources = result.analysis["sources"]
    units = {
        "x": "pixel",
        "y": "pixel",
        "ra": "deg",
        "dec": "deg",
        "flux": result.unit,
        "counts": "count",
    }
    table = [
        fits.Column(
            key.upper(), "D", unit or None, array=np.array([each[key] for each in sources], float)
        )
        for key, unit in units.items()
    ]
    ranges = np.reshape([each["flux_range"] for each in sources], (-1, 2))
    for name, ends in zip(("FLUX_LOW", "FLUX_HIGH"), ranges.T, strict=True):
        table.append(fits.Column(name, "D", result.unit or None, array=ends))
    if result.uncertainty:
        # A pulsed source has an error per phase, in the table of fluxes.
        errors = [
            np.nan if each["pulsed"] else row[0]
            for each, row in zip(sources, result.uncertainty.fluxes, strict=True)
        ]
        table.append(
            fits.Column("FLUX_ERR", "D", result.unit or None, array=np.array(errors, float))
        )
    return fits.BinTableHDU.from_columns(table, name="SOURCES")


def _region_table(result: Deconvolution) -> fits.BinTableHDU:
    regions = result.analysis["regions"]
    low, high = np.array([each["interval"] or [np.nan] * 2 for each in regions]).T
    fluxes = {
        key: np.array([each[key] for each in regions], float) for key in ("flux", "error", "bias")
    }
    table = [
        _text_column("NAME", [each["name"] for each in regions]),
        fits.Column("PIXELS", "D", array=[each["pixels"] for each in regions]),
        *(
            fits.Column(key.upper(), "D", result.unit or None, array=values)
            for key, values in (fluxes | {"low": low, "high": high}).items()
        ),
        fits.Column("PVALUE", "D", array=np.array([each["p_value"] for each in regions], float)),
    ]
    ranges = np.transpose([each["flux_range"] for each in regions])
    for name, ends in zip(("FLUX_LOW", "FLUX_HIGH"), ranges, strict=True):
        table.append(fits.Column(name, "D", result.unit or None, array=ends))
    for key, unit in (("sigmas", None), ("upper_limit", result.unit or None)):
        values = np.array([each[key] for each in regions], float)
        table.append(fits.Column(key.upper(), "D", unit, array=values))
    return fits.BinTableHDU.from_columns(table, name="REGIONS")


def _range_table(result: Deconvolution) -> fits.BinTableHDU:
    rows = quoted(result.analysis)
    numbers = (
        fits.Column(name.upper(), "D", array=[getattr(each, name) for each in rows])
        for name in ("value", "low", "high")
    )
    table = [
        _text_column("NAME", [each.key for each in rows]),
        *numbers,
        _text_column("UNIT", [each.unit or result.unit for each in rows]),
        _text_column("WIDENED_BY", [each.widened_by for each in rows]),
    ]
    hdu = fits.BinTableHDU.from_columns(table, name="RANGES")
    hdu.header["CONFLEV"] = (0.9, "the chance that LOW to HIGH holds the truth")
    return hdu


def _text_column(name: str, texts: Sequence[str]) -> fits.Column:
    texts = list(map(ascii_text, texts))
    return fits.Column(name, f"{max(1, *map(len, texts))}A", array=texts)


def _suffixes() -> Iterator[str]:
    """The first source has no number; the others are 2, 3 and so on."""
    return chain([""], (f"_{number}" for number in count(2)))


def _image(name: str, values: np.ndarray, header: fits.Header, unit: str | None) -> fits.ImageHDU:
    hdu = fits.ImageHDU(values, header, name)
    if unit:
        hdu.header["BUNIT"] = unit
    return hdu
