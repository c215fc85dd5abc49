"""Sparse matrices in compressed rows, which other kernels can multiply by as they go."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from srtsearch.kernels.cuda.launch import Kernel, plain, structure

# One thread takes a row of up to this length.
SHORT = 64
NO_ROWS = structure((None, None, None))

_TIMES = Kernel("""rows_times(Rows matrix, Whole rows, const Real* vector, Real* result) {
    EACH(row, rows) result[row] = matrix.times(row, vector);
}""")


class _Pattern:
    """Where a matrix has its values. All that is slow to find is found once, on the host."""

    def __init__(self, xp: Any, matrix: sparse.csr_array) -> None:
        self.xp, self.shape = xp, matrix.shape
        self._starts, self._columns = matrix.indptr, matrix.indices
        self.starts, self.columns = map(self._placed, (matrix.indptr, matrix.indices))

    @cached_property
    def transposed(self) -> tuple["_Pattern", Any]:
        """With the order in which it takes the values."""
        places = np.arange(len(self._columns))
        matrix = sparse.csr_array((places, self._columns, self._starts), self.shape).T.tocsr()
        return _Pattern(self.xp, matrix), self._placed(matrix.data)

    @cached_property
    def pieces(self) -> tuple[Any, "DeviceSparse"] | None:
        """The starts of pieces that many threads can share, and the matrix that adds them up."""
        longest = int(np.diff(self._starts).max(initial=0))
        if longest <= SHORT:
            return None
        starts = np.union1d(self._starts, np.arange(0, self._starts[-1], math.isqrt(longest)))
        count = len(starts) - 1
        parts = (np.ones(count), np.arange(count), np.searchsorted(starts, self._starts))
        sums = sparse.csr_array(parts, (self.shape[0], count))
        return self._placed(starts), DeviceSparse.of(self.xp, sums)

    def _placed(self, indices: np.ndarray) -> Any:
        return self.xp.asarray(indices.astype(np.int32))


class DeviceSparse:
    """As much of SciPy's `csr_array` as the model uses."""

    def __init__(self, pattern: _Pattern, values: Any) -> None:
        self._pattern, self._values, self.shape = pattern, values, pattern.shape
        self._converted = {values.dtype: values}

    @classmethod
    def of(cls, xp: Any, matrix: sparse.csr_array) -> "DeviceSparse":
        return cls(_Pattern(xp, matrix), xp.asarray(matrix.data))

    def refilled(self, values: Any) -> "DeviceSparse":
        return DeviceSparse(self._pattern, values)

    @cached_property
    def T(self) -> "DeviceSparse":
        pattern, order = self._pattern.transposed
        return DeviceSparse(pattern, self._values.take(order))

    def rows(self, dtype: np.dtype, starts: Any = None) -> np.ndarray:
        """The `Rows` of a kernel in this precision."""
        pattern = self._pattern
        if dtype not in self._converted:
            self._converted[dtype] = self._values.astype(dtype)
        starts = pattern.starts if starts is None else starts
        return structure((starts, pattern.columns, self._converted[dtype]))

    def shortened(self, vector: Any) -> tuple[np.ndarray, Any]:
        """Short `Rows` and a vector, whose product is this matrix's with the given vector."""
        if self._pattern.pieces is None:
            return self.rows(vector.dtype), vector
        starts, sums = self._pattern.pieces
        pieces = self._product(self.rows(vector.dtype, starts), sums.shape[1], vector)
        return sums.rows(vector.dtype), pieces

    def __matmul__(self, given: Any) -> Any:
        xp = self._pattern.xp
        if given.ndim == 2:
            columns = [self @ column for column in given.T]
            return columns[0][:, None] if len(columns) == 1 else xp.stack(columns, axis=1)
        rows, vector = self.shortened(plain(xp, given, self._values.dtype))
        return self._product(rows, self.shape[0], vector)

    def _product(self, rows: np.ndarray, count: int, vector: Any) -> Any:
        xp = self._pattern.xp
        result = xp.empty(count, vector.dtype)
        _TIMES(xp, vector.dtype, count, rows, count, vector, result)
        return result
