"""Sixteen numbers as one value of a compiled loop: Numba cannot vectorise an FFT by itself.

Read as complex numbers, they are eight real parts followed by eight imaginary parts. Arrays must
be contiguous, an index counts their flattened elements, and no bounds are checked.
"""

import operator
from collections.abc import Callable, Iterable
from typing import Any

import numba
from llvmlite import ir
from numba.core.imputils import lower_builtin
from numba.extending import intrinsic, models, register_model, type_callable

from srtsearch.kernels.compiling import FAST_MATH

HALF = 8
LANES = 2 * HALF
REAL, IMAGINARY = list(range(HALF)), list(range(HALF, LANES))


class Lanes(numba.types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        number = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(number, LANES))


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    vector = context.get_value_type(Lanes(kind.dtype))
    return builder.bitcast(builder.gep(data, [index]), vector.as_pointer())


def _shuffle(builder: Any, first: Any, second: Any, picks: Iterable[int]) -> Any:
    order = ir.Constant(ir.VectorType(ir.IntType(32), LANES), list(picks))
    return builder.shuffle_vector(first, second, order)


@intrinsic
def zeros(_: Any, like: Any) -> Any:
    lanes = Lanes(like.dtype)
    return lanes(like), lambda context, *_: context.get_constant_null(lanes)


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, *values), align=1)

    return Lanes(array.dtype)(array, numba.intp), emit


@intrinsic
def store(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, array, *values[:2]), align=1)

    return numba.void(array, numba.intp, lanes), emit


@intrinsic
def transpose(_: Any, array: Any, index: Any) -> Any:
    """Transpose, in place, the 8 x 8 complex numbers that begin at the index."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        first = _address(context, builder, array, *values)
        places = [builder.gep(first, [ir.IntType(32)(row)]) for row in range(HALF)]
        rows = [builder.load(place, align=1) for place in places]
        for bit in (1, 2, 4):
            # Each round exchanges one bit of the row's index with that of the column's.
            upper = [LANES + n - bit if n & bit else n for n in range(LANES)]
            lower = [LANES + n if n & bit else n + bit for n in range(LANES)]
            rows = [
                _shuffle(builder, rows[row & ~bit], rows[row | bit], lower if row & bit else upper)
                for row in range(HALF)
            ]
        for row, place in zip(rows, places, strict=True):
            builder.store(row, place, align=1)

    return numba.void(array, numba.intp), emit


def _rearranging(picks: list[int]) -> Any:
    """Picks from 16 on stand for the negated lanes."""

    def typed(_: Any, lanes: Any) -> Any:
        def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
            return _shuffle(builder, values[0], builder.fneg(values[0]), picks)

        return lanes(lanes), emit

    return intrinsic(typed)


times_i = _rearranging([LANES + n for n in IMAGINARY] + REAL)
conjugate = _rearranging(REAL + [LANES + n for n in IMAGINARY])
real_twice, imaginary_twice = _rearranging(REAL * 2), _rearranging(IMAGINARY * 2)


def _define(operation: Callable[..., Any], instruction: str) -> None:
    """Lane by lane. On the right may stand one number for all lanes."""

    @type_callable(operation)
    def typed(_: Any) -> Any:
        return lambda left, right: left if isinstance(left, Lanes) else None

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (lanes, kind), (left, right) = signature.args, values
        if kind != lanes:
            number = context.cast(builder, right, kind, lanes.dtype)
            right = builder.insert_element(left, number, ir.IntType(32)(0))
            right = _shuffle(builder, right, right, [0] * LANES)
        return getattr(builder, instruction)(left, right, flags=FAST_MATH)

    for right in (Lanes, numba.types.Float):
        lower_builtin(operation, Lanes, right)(emit)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
