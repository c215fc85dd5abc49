"""The files of the authors' program (github.com/moriiism/srt)."""

import re
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np

from srtsearch import limits
from srtsearch.config.values import Data
from srtsearch.errors import InputError
from srtsearch.readers.fits_file import read_image, read_plane, size_text
from srtsearch.readers.matrix import peak_offset
from srtsearch.text import number, read_text, unreadable

# Their files are in single precision.
SAME_PSF = 1e-5


@dataclass(frozen=True, eq=False)
class DataList:
    """Per detector, an image file and a live fraction for each phase."""

    files: list[list[Path]]
    livetime: np.ndarray
    widths: np.ndarray


def read_data_list(path: Path) -> DataList:
    rows = _rows(path)
    line, first = rows[0]
    detectors = {7: 1, 9: 2}.get(len(first))
    if detectors is None:
        raise InputError(
            f"{path}, line {line}: expected 7 columns for one detector or 9 for two, "
            f"got {len(first)}"
        )
    numbers = []
    for line, row in rows:
        if len(row) != len(first):
            raise InputError(f"{path}, line {line}: expected {len(first)} columns, got {len(row)}")
        numbers.append(_numbers(path, line, row[detectors + 2 : -2]))
        if not all(0 < value <= 1 for value in numbers[-1]):
            raise InputError(f"{path}, line {line}: phase_width and live must be in (0, 1]")
    widths, *livetime = np.transpose(numbers)
    if widths.sum() > 1.002:
        raise InputError(f"{path}: the phase widths add up to {widths.sum():g}, more than one turn")
    files = [[_beside(path, row[index]) for _, row in rows] for index in range(detectors)]
    return DataList(files, np.array(livetime), widths / max(widths.sum(), 1))


def read_point_source(path: Path) -> tuple[float, float]:
    """Its index `(y, x)` on their sky grid."""
    rows = [(line, _numbers(path, line, row)) for line, row in _rows(path)]
    for line, row in rows:
        if len(row) != 3:
            raise InputError(f"{path}, line {line}: expected 'x y value'")
    sources = [(y, x) for _, (x, y, value) in rows if value > 0]
    if len(sources) != 1:
        raise InputError(f"{path}: expected one source with a value above 0, got {len(sources)}")
    return sources[0]


def read_response(path: Path, efficiency: Path | None, field: tuple[int, ...]) -> np.ndarray:
    """`T[Y, X, y, x]`, from a folder of images or from a normalised matrix and its efficiency."""
    if path.is_dir():
        return _read_folder(path, field).clip(min=0)
    matrix = read_image(Data(path), limits.MATRIX_VALUES).values
    if efficiency is None:
        efficiency = path.with_name(re.sub(r"_resp_norm(_det\d)?", "_eff", path.name))
        if efficiency == path or not efficiency.exists():
            raise InputError(f"{path}: its *_eff.fits is not beside it; name it with --efficiency")
    scale = read_plane(Data(efficiency)).values
    if matrix.shape != (scale.size, field[0] * field[1]):
        raise InputError(
            f"{path}: shape {matrix.shape} does not fit the sky of {efficiency} "
            f"({size_text(scale.shape)}) and counts of {size_text(field)}"
        )
    matrix *= scale.reshape(-1, 1)
    return np.nan_to_num(matrix, copy=False).clip(min=0, out=matrix).reshape(*scale.shape, *field)


def as_one_psf(matrix: np.ndarray) -> np.ndarray | None:
    """The kernel that every sky pixel's image is a window on, or None if there is none.

    Its index is the detector pixel minus the sky pixel, plus the sky's size less 1.
    """
    (rows, columns), (height, width) = matrix.shape[:2], matrix.shape[2:]
    kernel = np.zeros((rows + height - 1, columns + width - 1))
    windows = np.lib.stride_tricks.sliding_window_view(kernel, (height, width), writeable=True)
    for y, x in product(range(rows), range(columns)):
        windows[rows - 1 - y, columns - 1 - x] = matrix[y, x]
    for y in range(rows):
        if np.abs(windows[rows - 1 - y, ::-1] - matrix[y]).max() > SAME_PSF * kernel.max():
            return None
    return kernel


def field_origin(path: Path, matrix: np.ndarray) -> np.ndarray:
    """The sky index `(y, x)` of the first detector pixel, which their files leave unsaid."""
    spare = np.subtract(matrix.shape[:2], matrix.shape[2:])
    if (spare < 0).any() or not matrix.any():
        raise InputError(f"{path}: the response is empty, or its sky is smaller than the detector")
    return np.clip(np.rint(peak_offset(matrix)).astype(int), 0, spare)


def _read_folder(folder: Path, field: tuple[int, ...]) -> np.ndarray:
    try:
        names = [re.fullmatch(r"gimage_(\d+)_(\d+)\.img", path.name) for path in folder.iterdir()]
    except OSError as error:
        raise unreadable(folder, error) from error
    files = {(int(name[2]), int(name[1])): folder / name[0] for name in names if name}
    if not files:
        raise InputError(f"{folder}: has no gimage_XXX_YYY.img files")
    sky = tuple(np.max(list(files), axis=0) + 1)
    if np.prod(sky + field, dtype=float) > limits.MATRIX_VALUES:
        raise InputError(f"{folder}: the response exceeds {limits.MATRIX_VALUES} values")
    matrix = np.zeros(sky + field, np.float32)
    for y, x in np.ndindex(sky):
        image = read_plane(Data(files.get((y, x), folder / f"gimage_{x:03d}_{y:03d}.img")))
        if image.values.shape != field:
            raise InputError(f"{image.name}: its shape is not the counts' {size_text(field)}")
        matrix[y, x] = np.nan_to_num(image.values)
    return matrix


def _rows(path: Path) -> list[tuple[int, list[str]]]:
    lines = (line.partition("#")[0].split() for line in read_text(path).split("\n"))
    rows = [(index, row) for index, row in enumerate(lines, 1) if row]
    if not rows:
        raise InputError(f"{path}: has nothing but comments")
    return rows


def _numbers(path: Path, line: int, texts: list[str]) -> list[float]:
    try:
        return [number(text) for text in texts]
    except ValueError as error:
        raise InputError(f"{path}, line {line}: {error}") from None


def _beside(data_list: Path, name: str) -> Path:
    """Their program reads names from the working folder, wherever that was."""
    given = Path(name).expanduser()
    places = [folder / given for folder in (data_list.parent, Path(), data_list.parent.parent)]
    return next((place for place in places if place.exists()), places[0])
