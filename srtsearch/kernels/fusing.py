"""One source for both back ends: NumPy takes an expression as it stands, CuPy as one kernel."""

from collections.abc import Callable
from functools import cache, partial, wraps
from typing import Any

import numpy as np


def fused(expression: Callable[..., Any]) -> Callable[..., Any]:
    """For a function of the array namespace, and then of arrays and numbers.

    It works element by element, and may end in one `xp.sum` or `xp.amax`.
    """

    @cache
    def kernel(xp: Any) -> Callable[..., Any]:
        return xp.fuse(kernel_name=expression.__name__.strip("_"))(partial(expression, xp))

    @wraps(expression)
    def call(xp: Any, *arguments: Any) -> Any:
        return expression(np, *arguments) if xp is np else kernel(xp)(*arguments)

    return call
