"""The three stages of a pass of projected L-BFGS, each plain and compiled.

`moves` and `changes` are ring buffers `[MEMORY, n]` of the latest moves and of the changes of
slope that they caused. A spare last row of `changes` holds the slope itself. `free` is 1 or 0.
"""

from typing import Any

import numpy as np

from srtsearch.kernels.compiling import twin_of

MEMORY = 5
TINY = 1e-30
# Beyond any bound. Subtracting it saves a `where`.
FAR = 1e30
# So many unknowns stay in the processor's cache while all their products are taken.
CHUNK = 1024


def _advance(
    xp: Any, step: Any, lowest: Any, blocked: Any, free: Any, moves: Any, changes: Any, row: int
) -> Any:
    """Go the best length along `moves[row]`, and renew `step`, the slope and `free` in place.

    Returns that move's curvature and slope, then `(changes @ (moves * free).T).ravel()`.
    """
    slope, latest = changes[MEMORY], changes[row :: MEMORY - row] @ moves[row]
    # A negative curvature can only be rounding, and its size is then the best guess.
    length = xp.minimum(xp.maximum(latest[1] / (-TINY - xp.abs(latest[0])), 0), 1)
    xp.maximum(step + length * moves[row], lowest, out=step)
    slope += length * changes[row]
    # What the last move pushed into the bound goes there next; left free, it jams the search.
    free[:] = ~(((step <= lowest) | blocked) & (slope > 0))
    return xp.concatenate((latest, (changes @ (moves * free).T).ravel()))


@twin_of(_advance)
def advance(
    step: np.ndarray,
    lowest: np.ndarray,
    blocked: np.ndarray,
    free: np.ndarray,
    moves: np.ndarray,
    changes: np.ndarray,
    row: int,
) -> np.ndarray:
    numbers, zero = np.zeros(2 + (MEMORY + 1) * MEMORY), step.dtype.type(0)
    for first in range(0, len(step), CHUNK):
        move, change, slope = moves[row][first:], changes[row][first:], changes[MEMORY][first:]
        curvature = descent = zero
        for i in range(min(CHUNK, len(move))):
            curvature += move[i] * change[i]
            descent += move[i] * slope[i]
        numbers[0] += curvature
        numbers[1] += descent
    length = step.dtype.type(min(max(numbers[1] / (-TINY - abs(numbers[0])), 0), 1))
    for first in range(0, len(step), CHUNK):
        move, change, slope = moves[row][first:], changes[row][first:], changes[MEMORY][first:]
        at, low, pushed, is_free = step[first:], lowest[first:], blocked[first:], free[first:]
        count = min(CHUNK, len(move))
        for i in range(count):
            at[i] = max(at[i] + length * move[i], low[i])
            slope[i] += length * change[i]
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


def _unexplained(
    xp: Any, products: np.ndarray, scales: np.ndarray, oldest: int, changes: Any, free: Any
) -> tuple[Any, Any]:
    """The free slope less what the memory explains, and the rest of L-BFGS's compact form.

    `products` are those of `advance`, on the host. `scales` bring each pair to unit curvature.
    """
    products = products.reshape(-1, MEMORY).T * scales[:, None]
    products[:, :MEMORY] *= scales
    curvatures, ages = products.diagonal(), (np.arange(MEMORY) - oldest) % MEMORY
    # A pair says little about the free unknowns if most of its curvature lay outside them.
    usable = curvatures > 0.1
    mask = (ages[:, None] <= ages) & usable & usable[:, None]
    inverse = np.linalg.inv(np.where(mask, products[:, :MEMORY], np.eye(MEMORY))) * usable
    first = inverse @ products[:, MEMORY]
    rows = np.vstack((inverse * scales[:, None], (curvatures * first) @ inverse, first))
    small = xp.asarray(rows * scales, dtype=free.dtype)
    return (changes[MEMORY] - small[-1] @ changes[:MEMORY]) * free, small


@twin_of(_unexplained)
def unexplained(
    products: np.ndarray, scales: np.ndarray, oldest: int, changes: np.ndarray, free: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    # With the scales multiplied out, and by back substitution from the newest pair.
    rows = np.zeros((MEMORY + 2, MEMORY))
    for age in range(MEMORY - 1, -1, -1):
        i = (oldest + age) % MEMORY
        curvature = products[i * MEMORY + i]
        if curvature * scales[i] ** 2 > 0.1:
            for k in range(MEMORY):
                total = 1.0 if i == k else 0.0
                for j in range(MEMORY):
                    total -= products[j * MEMORY + i] * rows[j, k] * (j != i)
                rows[i, k] = total / curvature
                rows[MEMORY + 1, i] += rows[i, k] * products[MEMORY * MEMORY + k]
            for k in range(MEMORY):
                rows[MEMORY, k] += curvature * rows[MEMORY + 1, i] * rows[i, k]
    small, result = rows.astype(free.dtype), np.empty_like(free)
    for i in range(len(free)):
        value = changes[MEMORY, i]
        for j in range(MEMORY):
            value -= small[MEMORY + 1, j] * changes[j, i]
        result[i] = value * free[i]
    return result, small


def _aim(
    xp: Any,
    direction: Any,
    stretch: float,
    small: Any,
    step: Any,
    lowest: Any,
    blocked: Any,
    free: Any,
    moves: Any,
    changes: Any,
    row: int,
) -> None:
    """Complete a preconditioned direction to `moves[row]`, and mark what the bounds cut short."""
    direction = direction * (stretch * free)
    back = small[MEMORY] - (changes[:MEMORY] @ direction) @ small[:MEMORY]
    target = step - (direction + back @ moves) * free - FAR * (1 - free)
    xp.less(target, lowest, out=blocked)
    xp.subtract(xp.maximum(target, lowest), step, out=moves[row])


@twin_of(_aim)
def aim(
    direction: np.ndarray,
    stretch: float,
    small: np.ndarray,
    step: np.ndarray,
    lowest: np.ndarray,
    blocked: np.ndarray,
    free: np.ndarray,
    moves: np.ndarray,
    changes: np.ndarray,
    row: int,
) -> None:
    number = step.dtype.type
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
