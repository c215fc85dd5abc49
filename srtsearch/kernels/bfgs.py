"""The three stages of a pass of projected L-BFGS, each compiled and as CUDA kernels.

`moves` and `changes` are ring buffers `[MEMORY, n]` of the latest moves and of the changes of
slope that they caused. A spare last row of `changes` holds the slope itself. `free` is 1 or 0.
The loops take a range of chunks, and keep each chunk's sums apart, so threads change no bit.
"""

import numpy as np

from srtsearch.kernels.compiling import Twins, compiled
from srtsearch.kernels.cuda import bfgs as cuda
from srtsearch.kernels.threads import in_parts

MEMORY = cuda.MEMORY
TINY = 1e-30
# Beyond any bound.
FAR = 1e30
# So many unknowns stay in the processor's cache while all their products are taken.
CHUNK = 1024


def _advance(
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
    parts = np.empty((_chunks(step), cuda.NUMBERS))
    state = (step, lowest, blocked, free, moves, changes, row, parts)
    in_parts(_measure, len(parts), step.size, moves, changes, row, parts)
    in_parts(_move_on, len(parts), step.size, *state)
    return np.add.reduce(parts)


def _unexplained(form: np.ndarray, changes: np.ndarray, free: np.ndarray) -> np.ndarray:
    """The free slope, less what the memory explains."""
    rest = np.empty_like(free)
    in_parts(_subtract, _chunks(free), free.size, form, changes, free, rest)
    return rest


def _aim(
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
    parts = np.empty((_chunks(step), MEMORY))
    state = (step, lowest, blocked, free, moves, row, parts)
    in_parts(_overlap, len(parts), step.size, direction, free, changes, parts)
    in_parts(_complete, len(parts), step.size, direction, stretch, form, *state)


advance = Twins(cuda.advance, _advance)
unexplained = Twins(cuda.unexplained, _unexplained)
aim = Twins(cuda.aim, _aim)


def _chunks(values: np.ndarray) -> int:
    return -(-values.size // CHUNK)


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


@compiled
def _measure(
    moves: np.ndarray, changes: np.ndarray, row: int, parts: np.ndarray, begin: int, end: int
) -> None:
    for chunk in range(begin, end):
        first = chunk * CHUNK
        move, change, slope = moves[row][first:], changes[row][first:], changes[MEMORY][first:]
        curvature = descent = moves.dtype.type(0)
        for i in range(min(CHUNK, len(move))):
            curvature += move[i] * change[i]
            descent += move[i] * slope[i]
        parts[chunk, 0], parts[chunk, 1] = curvature, descent


@compiled
def _move_on(
    step: np.ndarray,
    lowest: np.ndarray,
    blocked: np.ndarray,
    free: np.ndarray,
    moves: np.ndarray,
    changes: np.ndarray,
    row: int,
    parts: np.ndarray,
    begin: int,
    end: int,
) -> None:
    zero, curvature, descent = step.dtype.type(0), 0.0, 0.0
    for part in parts:
        curvature, descent = curvature + part[0], descent + part[1]
    # A negative curvature can only be rounding, and its size is then the best guess.
    length = step.dtype.type(min(max(descent / (-TINY - abs(curvature)), 0), 1))
    for chunk in range(begin, end):
        first = chunk * CHUNK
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
                parts[chunk, 2 + j * MEMORY + k] = product


@compiled
def _subtract(
    form: np.ndarray, changes: np.ndarray, free: np.ndarray, rest: np.ndarray, begin: int, end: int
) -> None:
    for first in range(begin * CHUNK, end * CHUNK, CHUNK):
        out, slope, is_free = rest[first : first + CHUNK], changes[MEMORY][first:], free[first:]
        for i in range(len(out)):
            out[i] = slope[i]
        for j in range(MEMORY):
            change, share = changes[j][first:], free.dtype.type(form[MEMORY + 1, j])
            for i in range(len(out)):
                out[i] -= share * change[i]
        for i in range(len(out)):
            out[i] *= is_free[i]


@compiled
def _overlap(
    direction: np.ndarray,
    free: np.ndarray,
    changes: np.ndarray,
    parts: np.ndarray,
    begin: int,
    end: int,
) -> None:
    for chunk in range(begin, end):
        first = chunk * CHUNK
        along, is_free = direction[first:], free[first:]
        for j in range(MEMORY):
            change, product = changes[j][first:], free.dtype.type(0)
            for i in range(min(CHUNK, len(along))):
                product += change[i] * along[i] * is_free[i]
            parts[chunk, j] = product


@compiled
def _complete(
    direction: np.ndarray,
    stretch: float,
    form: np.ndarray,
    step: np.ndarray,
    lowest: np.ndarray,
    blocked: np.ndarray,
    free: np.ndarray,
    moves: np.ndarray,
    row: int,
    parts: np.ndarray,
    begin: int,
    end: int,
) -> None:
    number, back, target = step.dtype.type, form[MEMORY].copy(), np.empty(CHUNK, step.dtype)
    for j in range(MEMORY):
        overlap = 0.0
        for part in parts:
            overlap += part[j]
        for k in range(MEMORY):
            back[k] -= stretch * overlap * form[j, k]
    for first in range(begin * CHUNK, end * CHUNK, CHUNK):
        along, is_free, at, low = direction[first:], free[first:], step[first:], lowest[first:]
        count, pushed, out = min(CHUNK, len(along)), blocked[first:], moves[row][first:]
        for i in range(count):
            target[i] = number(stretch) * along[i]
        for j in range(MEMORY):
            move, share = moves[j][first:], number(back[j])
            for i in range(count):
                target[i] += share * move[i]
        for i in range(count):
            wanted = at[i] - (target[i] if is_free[i] else number(FAR))
            pushed[i] = wanted < low[i]
            out[i] = max(wanted, low[i]) - at[i]
