"""`convert`: from the files of the authors' program to a configuration."""

from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

import numpy as np
from astropy.io import fits

from srtsearch.config.loading import PathLike
from srtsearch.config.values import Data
from srtsearch.config.writing import commented, inline, new_config_path, relative
from srtsearch.errors import InputError
from srtsearch.messages import log
from srtsearch.readers import authors
from srtsearch.readers.images.counts import read_counts
from srtsearch.store.atomic import write_files
from srtsearch.store.images import fits_bytes


def convert(
    data_list: PathLike,
    responses: Sequence[PathLike],
    source: PathLike,
    *,
    efficiency: PathLike | None = None,
    output: PathLike = "srtsearch.yaml",
) -> Path:
    """Write a configuration, with a PSF or matrix per detector beside it, and return its path.

    Args:
        data_list: Their `data.list`, for one detector or two.
        responses: Per detector, a folder of `gimage_XXX_YYY.img` or a `*_resp_norm*.fits`.
        source: Their point-source file.
        efficiency: The `*_eff.fits` of normalised responses, if it is not beside them.
        output: The configuration to write, which must not exist yet.
    """
    path, table = new_config_path(output), authors.read_data_list(Path(data_list))
    if len(responses) != len(table.files):
        raise InputError(
            f"{data_list}: has {len(table.files)} detector(s); give --response for each"
        )
    position = np.array(authors.read_point_source(Path(source)))
    cubes = [read_counts([Data(file) for file in files], None, []).cube for files in table.files]
    field = cubes[0].values.shape[1:]
    scale = None if efficiency is None else Path(efficiency)
    matrices = [authors.read_response(Path(each), scale, field) for each in responses]
    if len({matrix.shape for matrix in matrices}) > 1:
        raise InputError(f"{responses[1]}: its sky grid is not that of {responses[0]}")
    origin = authors.field_origin(Path(responses[0]), matrices[0])
    y, x = (position - origin + 1).tolist()
    if not (0.5 <= y < field[0] + 0.5 and 0.5 <= x < field[1] + 0.5):
        raise InputError(f"{source}: the source lies outside the detector's field")

    # The field must lie in the middle of the sky, so a longer side loses its surplus.
    after = np.subtract(matrices[0].shape[:2], field) - origin
    low, high = np.minimum(origin, after), np.minimum(origin + 1, after)
    kernels = [authors.as_one_psf(matrix) for matrix in matrices]
    shifted = all(kernel is not None for kernel in kernels)
    log.info(
        "The response %s",
        "is one shifted PSF, so fits use FFTs"
        if shifted
        else "varies over the field, so fits use its matrix",
    )

    edges = np.append(0, table.widths.cumsum()).round(12).tolist()
    lines = [
        commented(f"source: {inline({'x': x, 'y': y})}", "in the counts image, from 1"),
        commented(
            f"phases: {inline([list(pair) for pair in pairwise(edges)])}", "in the order listed"
        ),
        *([f"margin: {int(low.min())}"] if shifted else []),
        "detectors:",
    ]
    files = {}
    for index, (matrix, kernel) in enumerate(zip(matrices, kernels, strict=True)):
        name = f"det{index + 1}"
        file = new_config_path(
            path.with_name(f"{path.stem}-{name}-{'psf' if shifted else 'response'}.fits")
        )
        lines += [
            f"  {name}:",
            f"    counts: {inline([relative(each, path) for each in table.files[index]])}",
            f"    livetime: {inline(table.livetime[index].tolist())}",
            commented("    background: 0", "counts per pixel, or an image"),
        ]
        if shifted and kernel is not None:
            centre = (np.array(matrix.shape[:2]) - origin)[::-1].tolist()
            lines.append(f"    psf: {inline({'file': relative(file, path), 'center': centre})}")
            lines.append(commented(f"    exposure: {kernel.sum():.10g}", "the PSF's sum"))
            files[file] = fits_bytes(fits.PrimaryHDU(kernel))
        else:
            rows, columns = map(slice, origin - low, origin + field + high)
            lines.append(f"    response: {inline(relative(file, path))}")
            files[file] = fits_bytes(fits.PrimaryHDU(matrix[rows, columns]))
    write_files(files | {path: "\n".join([*lines, ""]).encode()})
    return path
