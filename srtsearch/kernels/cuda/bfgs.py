"""The stages of a pass of projected L-BFGS: see their twins in `kernels.bfgs`."""

from typing import Any

import numpy as np

from srtsearch.kernels.cuda.launch import Kernel, blocks_for, by_value

MEMORY = 5
NUMBERS = 2 + (MEMORY + 1) * MEMORY
_SHARED = f"""
constexpr int MEMORY = {MEMORY}, NUMBERS = {NUMBERS};
struct Form {{ double rows[MEMORY + 2][MEMORY]; }};
"""

_MEASURE = Kernel(
    """measure_move(Whole n, const Real* moves, const Real* changes, Whole row, Real* parts) {
    Real sums[2] = {};
    EACH(i, n) {
        sums[0] += moves[row * n + i] * changes[row * n + i];
        sums[1] += moves[row * n + i] * changes[MEMORY * n + i];
    }
    deposit(sums, parts, NUMBERS);
}""",
    _SHARED,
)
_ADVANCE = Kernel(
    """advance(Whole n, Real* step, const Real* lowest, const bool* blocked, Real* is_free,
               const Real* moves, Real* changes, Whole row, Real* parts) {
    Real latest[2], products[NUMBERS - 2] = {};
    collect(latest, parts, NUMBERS);
    Real length = fmin(fmax(latest[1] / (-1e-30 - fabs(double(latest[0]))), 0.0), 1.0);
    EACH(i, n) {
        Real reached = step[i] + length * moves[row * n + i];
        Real slope = changes[MEMORY * n + i] += length * changes[row * n + i];
        bool at_bound = reached <= lowest[i];
        step[i] = at_bound ? lowest[i] : reached;
        is_free[i] = !((at_bound || blocked[i]) && slope > 0);
        if (!is_free[i]) continue;
        for (int j = 0; j <= MEMORY; j++)
            for (int k = 0; k < MEMORY; k++)
                products[j * MEMORY + k] += changes[j * n + i] * moves[k * n + i];
    }
    deposit(products, parts + 2, NUMBERS);
}""",
    _SHARED,
)
_UNEXPLAINED = Kernel(
    """unexplained(Whole n, Form form, const Real* changes, const Real* is_free, Real* rest) {
    EACH(i, n) {
        Real value = changes[MEMORY * n + i];
        for (int j = 0; j < MEMORY; j++)
            value -= Real(form.rows[MEMORY + 1][j]) * changes[j * n + i];
        rest[i] = value * is_free[i];
    }
}""",
    _SHARED,
)
_OVERLAP = Kernel(
    """overlap(Whole n, const Real* direction, const Real* is_free, const Real* changes,
               Real* parts) {
    Real sums[MEMORY] = {};
    EACH(i, n)
        for (int j = 0; j < MEMORY; j++) sums[j] += changes[j * n + i] * direction[i] * is_free[i];
    deposit(sums, parts, MEMORY);
}""",
    _SHARED,
)
_AIM = Kernel(
    """aim(Whole n, const Real* direction, double stretch, Form form, const Real* step,
           const Real* lowest, bool* blocked, const Real* is_free, Real* moves, Whole row,
           const Real* parts) {
    Real overlaps[MEMORY], back[MEMORY];
    collect(overlaps, parts, MEMORY);
    for (int k = 0; k < MEMORY; k++) {
        double share = form.rows[MEMORY][k];
        for (int j = 0; j < MEMORY; j++) share -= stretch * overlaps[j] * form.rows[j][k];
        back[k] = share;
    }
    EACH(i, n) {
        Real move = Real(stretch) * direction[i];
        for (int j = 0; j < MEMORY; j++) move += back[j] * moves[j * n + i];
        Real wanted = step[i] - move;
        blocked[i] = !is_free[i] || wanted < lowest[i];
        moves[row * n + i] = (blocked[i] ? lowest[i] : wanted) - step[i];
    }
}""",
    _SHARED,
)


def advance(
    xp: Any, step: Any, lowest: Any, blocked: Any, free: Any, moves: Any, changes: Any, row: int
) -> np.ndarray:
    size, dtype = step.size, step.dtype
    parts = xp.empty((blocks_for(size), NUMBERS), dtype)
    _MEASURE(xp, dtype, size, size, moves, changes, row, parts)
    _ADVANCE(xp, dtype, size, size, step, lowest, blocked, free, moves, changes, row, parts)
    return parts.get().sum(axis=0, dtype=float)


def unexplained(xp: Any, form: np.ndarray, changes: Any, free: Any) -> Any:
    rest = xp.empty(free.size, free.dtype)
    _UNEXPLAINED(
        xp, free.dtype, free.size, free.size, by_value(form.tobytes()), changes, free, rest
    )
    return rest


def aim(
    xp: Any,
    direction: Any,
    stretch: float,
    form: np.ndarray,
    step: Any,
    lowest: Any,
    blocked: Any,
    free: Any,
    moves: Any,
    changes: Any,
    row: int,
) -> None:
    size, dtype = step.size, step.dtype
    parts = xp.empty((blocks_for(size), MEMORY), dtype)
    _OVERLAP(xp, dtype, size, size, direction, free, changes, parts)
    state = (step, lowest, blocked, free, moves, row, parts)
    _AIM(xp, dtype, size, size, direction, float(stretch), by_value(form.tobytes()), *state)
