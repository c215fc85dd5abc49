"""`prepare`: the cubes, the PSFs and a quick look, without any deconvolution."""

from dataclasses import replace
from pathlib import Path

from srtsearch.analysis.quicklook import QuickLook, background_skies, quick_look
from srtsearch.config.loading import (
    Bands,
    ConfigLike,
    Overrides,
    PathLike,
    chosen_bands,
    load_config,
)
from srtsearch.errors import InputError
from srtsearch.loading.band import load_band, pulse_of
from srtsearch.loading.calibrating import on_and_off
from srtsearch.loading.recipes import manifest_bytes, output_folder
from srtsearch.messages import log, tell_notes
from srtsearch.readers.cubes import CubeReader
from srtsearch.report.files import figure_files
from srtsearch.report.quicklook import quicklook_figure
from srtsearch.store.atomic import write_files
from srtsearch.store.folder import earlier_manifest
from srtsearch.store.prepared import cube_files, psf_files, quicklook_files


def prepare(
    config: ConfigLike,
    *,
    out: PathLike = "runs",
    name: str | None = None,
    band: Bands = None,
    overrides: Overrides = None,
) -> dict[str, QuickLook]:
    """Write each band's inputs to `<out>/<config name>-prepared`, and return a look at them.

    A detector needs no PSF for this. The arguments are those of `run`.
    """
    settings = load_config(config, overrides)
    folder = output_folder(out, name, f"{settings.name}-prepared")
    earlier = earlier_manifest(folder, "prepared")
    looks, notes, files = {}, {}, dict[Path, bytes]()
    reader = CubeReader(settings)
    for each in chosen_bands(list(settings.bands), band):
        cubes = reader.read(each)
        curve = pulse_of(settings, cubes, cubes.counts)
        looks[each], notes[each] = (
            quick_look(each, cubes, curve, on_and_off(cubes, curve)),
            cubes.notes,
        )
        if not looks[each].images["total"].any():
            raise InputError(f"{cubes.first.name}: band {each} has no counts")
        files |= cube_files(folder.path / each, cubes)
        files |= quicklook_files(folder.path / each, looks[each])
        if with_psf := [
            key for key, given in cubes.detectors.items() if given.psf or given.response
        ]:
            assembled = load_band(settings, each, cubes.only(with_psf))
            notes[each] = (*assembled.notes, *assembled.flags.values())
            files |= psf_files(folder.path / each, assembled)
            looks[each] = replace(looks[each], background_skies=background_skies(assembled))
        figures = {"quicklook": quicklook_figure(looks[each])}
        files |= figure_files(folder.path / each, figures, False)
    files[folder.manifest_path] = manifest_bytes("prepared", settings, notes, earlier)
    with folder.locked():
        write_files(files)
    for each in looks:
        tell_notes(each, notes[each])
        log.info("The quick look is %s", folder.path / each / "quicklook.png")
    return looks
