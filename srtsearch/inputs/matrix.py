"""A dense response file."""

import math

import numpy as np

from srtsearch.errors import InputError
from srtsearch.inputs import limits
from srtsearch.inputs.fields import Data
from srtsearch.inputs.fits_file import read_image, size_text


def read_matrix(data: Data, field: tuple[int, int], notes: list[str]) -> np.ndarray:
    """`T[Y, X, y, x]`, from that shape or from (sky pixels, detector pixels)."""
    matrix = read_image(data, limits.MATRIX_VALUES).values
    height, width = field
    if matrix.ndim == 2 and matrix.shape[1] == height * width:
        # The sky is larger than the field by the same number of pixels along both axes.
        spare = (math.isqrt((height - width) ** 2 + 4 * len(matrix)) - height - width) // 2
        if spare >= 0 and (height + spare) * (width + spare) == len(matrix):
            matrix = matrix.reshape(height + spare, width + spare, height, width)
    if matrix.shape[2:] != field or matrix.shape[0] < height or matrix.shape[1] < width:
        raise InputError(
            f"{data}: shape {matrix.shape} does not fit counts of {size_text(field)}; expected "
            f"(sky pixels, {height * width}) or (sky y, sky x, {height}, {width})"
        )
    if not np.isfinite(matrix).all() or matrix.max() <= 0:
        raise InputError(f"{data}: a response must be finite, and positive somewhere")
    if matrix.min() < 0:
        share = -matrix.sum(where=matrix < 0) / matrix.sum(where=matrix > 0)
        notes.append(f"{data}: negative values clipped to 0, {100 * share:.3g}% of the response")
        matrix.clip(min=0, out=matrix)
    y, x = peak_offset(matrix) - (np.array(matrix.shape[:2]) - field) // 2
    if max(abs(y), abs(x)) > 1:
        notes.append(
            f"{data}: its PSFs peak ({-x:+.0f}, {-y:+.0f}) pixels in (x, y) from their sky pixels, "
            "so the result is shifted against the counts; centre the field on the sky grid"
        )
    return matrix


def peak_offset(matrix: np.ndarray) -> np.ndarray:
    """The typical `(y, x)` of a central sky pixel minus that of its image's brightest pixel."""
    sky, field = np.array(matrix.shape[:2]), matrix.shape[2:]
    pixels = [(sky // 2 + step) % sky for step in np.mgrid[-2:3, -2:3].reshape(2, -1).T]
    offsets = [pixel - np.unravel_index(matrix[*pixel].argmax(), field) for pixel in pixels]
    return np.median(offsets, axis=0)
