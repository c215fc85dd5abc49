"""What the compiled loops and the CUDA kernels compute, as plain expressions."""

import numpy as np
from scipy import fft

from srtsearch.kernels.bfgs import FAR, MEMORY, TINY


def filtered(images, before, spectra, grid, after):
    waves = fft.rfft2(before * images, grid) * spectra
    planes, height, width = after.shape
    if planes < len(waves):
        waves = waves.sum(axis=0, keepdims=True)
    return fft.irfft2(waves, grid)[:, :height, :width] * after


def penalty_times(image, scale, down, across, diagonals):
    width, values = image.shape[1], scale * image
    flat = values.ravel()
    down, across = down * (flat[width:] - flat[:-width]), across * (flat[1:] - flat[:-1])
    sums = np.zeros_like(flat)
    sums[width:] = down
    sums[:-width] -= down
    sums[1:] += across
    sums[:-1] -= across
    sums = sums.reshape(image.shape)
    if diagonals is not None:
        falling = diagonals[0] * (values[1:, 1:] - values[:-1, :-1])
        rising = diagonals[1] * (values[1:, :-1] - values[:-1, 1:])
        sums[1:, 1:] += falling
        sums[:-1, :-1] -= falling
        sums[1:, :-1] += rising
        sums[:-1, 1:] -= rising
    return scale * sums


def advance(step, lowest, blocked, free, moves, changes, row):
    slope, latest = changes[MEMORY], changes[row :: MEMORY - row] @ moves[row]
    length = np.clip(latest[1] / (-TINY - np.abs(latest[0])), 0, 1)
    np.maximum(step + length * moves[row], lowest, out=step)
    slope += length * changes[row]
    free[:] = ~(((step <= lowest) | blocked) & (slope > 0))
    return np.concatenate((latest, (changes @ (moves * free).T).ravel()))


def compact_form(products, scales, oldest):
    products = products.reshape(-1, MEMORY).T * scales[:, None]
    products[:, :MEMORY] *= scales
    curvatures, ages = products.diagonal(), (np.arange(MEMORY) - oldest) % MEMORY
    usable = curvatures > 0.1
    mask = (ages[:, None] <= ages) & usable & usable[:, None]
    inverse = np.linalg.inv(np.where(mask, products[:, :MEMORY], np.eye(MEMORY))) * usable
    first = inverse @ products[:, MEMORY]
    return np.vstack((inverse * scales[:, None], (curvatures * first) @ inverse, first)) * scales


def unexplained(small, changes, free):
    return (changes[MEMORY] - small[-1] @ changes[:MEMORY]) * free


def aim(direction, stretch, small, step, lowest, blocked, free, moves, changes, row):
    direction = direction * (stretch * free)
    back = small[MEMORY] - (changes[:MEMORY] @ direction) @ small[:MEMORY]
    target = step - (direction + back @ moves) * free - FAR * (1 - free)
    blocked[:] = target < lowest
    moves[row] = np.maximum(target, lowest) - step
