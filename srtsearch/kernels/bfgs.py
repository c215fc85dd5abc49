"""The three stages of a pass of projected L-BFGS, each compiled and as CUDA kernels.

`moves` and `changes` are ring buffers `[MEMORY, n]` of the latest moves and of the changes of
slope that they caused. A spare last row of `changes` holds the slope itself. `free` is 1 or 0.
"""

import numpy as np

from srtsearch.kernels.compiling import compiled, twin_of
from srtsearch.kernels.cuda import bfgs as cuda

MEMORY = cuda.MEMORY
TINY = 1e-30
# Beyond any bound.
FAR = 1e30
# So many unknowns stay in the processor's cache while all their products are taken.
CHUNK = 1024


@twin_of(cuda.advance)
def advance(
    step: np.ndarray,
    lowest: np.ndarray,
    blocked: np.ndarray,
    free: np.ndarray,
    moves: np.ndarray,
    changes: np.ndarray,
    row: int,
) -> np.ndarray:
    """Go the best length along `moves[row]`, and renew `step`, the slope and `free` in place.

    Returns, on the host, that move's curvature and slope, then `changes @ (moves * free).T`.
    """
    numbers, zero = np.zeros(2 + (MEMORY + 1) * MEMORY), step.dtype.type(0)
    for first in range(0, len(step), CHUNK):
        move, change, slope = moves[row][first:], changes[row][first:], changes[MEMORY][first:]
        curvature = descent = zero
        for i in range(min(CHUNK, len(move))):
            curvature += move[i] * change[i]
            descent += move[i] * slope[i]
        numbers[0] += curvature
        numbers[1] += descent
    # A negative curvature can only be rounding, and its size is then the best guess.
    length = step.dtype.type(min(max(numbers[1] / (-TINY - abs(numbers[0])), 0), 1))
    for first in range(0, len(step), CHUNK):
        move, change, slope = moves[row][first:], changes[row][first:], changes[MEMORY][first:]
        at, low, pushed, is_free = step[first:], lowest[first:], blocked[first:], free[first:]
        count = min(CHUNK, len(move))
        for i in range(count):
            at[i] = max(at[i] + length * move[i], low[i])
            slope[i] += length * change[i]
            # What was pushed into the bound goes there next; left free, it jams the search.
            is_free[i] = not (((at[i] <= low[i]) | pushed[i]) & (slope[i] > 0))
        m0, m1, m2, m3, m4 = (
            moves[0][first:],
            moves[1][first:],
            moves[2][first:],
            moves[3][first:],
            moves[4][first:],
        )
        for j in range(MEMORY + 1):
            change, p0, p1, p2, p3, p4 = changes[j][first:], zero, zero, zero, zero, zero
            for i in range(count):
                value = change[i] * is_free[i]
                p0 += value * m0[i]
                p1 += value * m1[i]
                p2 += value * m2[i]
                p3 += value * m3[i]
                p4 += value * m4[i]
            for k, product in enumerate((p0, p1, p2, p3, p4)):
                numbers[2 + j * MEMORY + k] += product
    return numbers


@compiled
def compact_form(products: np.ndarray, scales: np.ndarray, oldest: int) -> np.ndarray:
    """The small matrices of L-BFGS, by back substitution from the newest pair. On the host.

    `products` are those of `advance`. `scales` bring each pair to unit curvature.
    """
    rows = np.zeros((MEMORY + 2, MEMORY))
    for age in range(MEMORY - 1, -1, -1):
        i = (oldest + age) % MEMORY
        curvature = products[i * MEMORY + i]
        # A pair says little about the free unknowns if most of its curvature lay outside them.
        if curvature * scales[i] ** 2 > 0.1:
            for k in range(MEMORY):
                total = 1.0 if i == k else 0.0
                for j in range(MEMORY):
                    total -= products[j * MEMORY + i] * rows[j, k] * (j != i)
                rows[i, k] = total / curvature
                rows[MEMORY + 1, i] += rows[i, k] * products[MEMORY * MEMORY + k]
            for k in range(MEMORY):
                rows[MEMORY, k] += curvature * rows[MEMORY + 1, i] * rows[i, k]
    return rows


@twin_of(cuda.unexplained)
def unexplained(form: np.ndarray, changes: np.ndarray, free: np.ndarray) -> np.ndarray:
    """The free slope, less what the memory explains."""
    small, result = form.astype(free.dtype), np.empty_like(free)
    for i in range(len(free)):
        value = changes[MEMORY, i]
        for j in range(MEMORY):
            value -= small[MEMORY + 1, j] * changes[j, i]
        result[i] = value * free[i]
    return result


@twin_of(cuda.aim)
def aim(
    direction: np.ndarray,
    stretch: float,
    form: np.ndarray,
    step: np.ndarray,
    lowest: np.ndarray,
    blocked: np.ndarray,
    free: np.ndarray,
    moves: np.ndarray,
    changes: np.ndarray,
    row: int,
) -> None:
    """Complete a preconditioned direction to `moves[row]`, and mark what the bounds cut short."""
    number, small = step.dtype.type, form.astype(step.dtype)
    back, target = small[MEMORY].copy(), np.empty(CHUNK, step.dtype)
    for first in range(0, len(step), CHUNK):
        along, is_free = direction[first:], free[first:]
        for j in range(MEMORY):
            change, product = changes[j][first:], number(0)
            for i in range(min(CHUNK, len(along))):
                product += change[i] * along[i] * is_free[i]
            for k in range(MEMORY):
                back[k] -= stretch * product * small[j, k]
    for first in range(0, len(step), CHUNK):
        along, is_free, at, low = direction[first:], free[first:], step[first:], lowest[first:]
        count, pushed, out = min(CHUNK, len(along)), blocked[first:], moves[row][first:]
        for i in range(count):
            target[i] = number(stretch) * along[i]
        for j in range(MEMORY):
            move, share = moves[j][first:], back[j]
            for i in range(count):
                target[i] += share * move[i]
        for i in range(count):
            wanted = at[i] - (target[i] if is_free[i] else number(FAR))
            pushed[i] = wanted < low[i]
            out[i] = max(wanted, low[i]) - at[i]
