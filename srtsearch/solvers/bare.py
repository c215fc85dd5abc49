"""The model with no nebula: point sources and background alone."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from srtsearch.data.observation import Observation
from srtsearch.instrument.psf import Box
from srtsearch.kernels.mixtures import photons_per_amount
from srtsearch.model.expected import Expected

STEPS = 200


def fit_amounts(
    shapes: Any, photons: np.ndarray, known: np.ndarray, totals: np.ndarray
) -> np.ndarray:
    """The most likely `a` in the rate `a @ shapes + known`, by EM steps.

    Only cells that hold photons are needed; `totals` are the counts of a unit of each shape.
    """
    amounts = photons.sum() / totals / len(totals)
    by_cell = sparse.csr_array(shapes.T, dtype=float)
    parts = (by_cell.data, by_cell.indices.astype(np.uint32), by_cell.indptr.astype(np.uint32))
    photons, known = (np.array(each, float) for each in (photons, known))
    for _ in range(STEPS):
        growth = photons_per_amount(np, parts, amounts, photons, known) / totals
        amounts = amounts * growth
        if (amounts * (growth - 1) ** 2 * totals).sum() < 1e-6:
            break
    return amounts


def fit_bare(observation: Observation) -> Expected:
    """The most likely expected counts.

    A background's level is fitted too where none was given, or where it was found from the photons.
    """
    counts, weight, places = observation.counts, observation.weight, observation.flux_places
    parts = [
        (box, stamp.clip(min=0), place)
        for (box, stamp), place in zip(observation.stamps, places, strict=True)
    ]
    known, used = observation.background.copy(), places.max(initial=-1) + 1
    whole = (slice(0, counts.shape[2]), slice(0, counts.shape[3]))
    free = {*observation.free_backgrounds, *np.flatnonzero(~known.any(axis=(1, 2))).tolist()}
    for place, detector in enumerate(sorted(free), used):
        flat = np.zeros(known.shape)
        flat[detector], known[detector] = observation.background_shapes[detector], 0
        parts.append((whole, flat, np.full(counts.shape[1], place)))

    amounts = np.zeros(0)
    if parts:
        c, _, y, x = cells = np.nonzero(counts > 0)
        shapes, totals = _design(parts, cells, weight)
        amounts = fit_amounts(shapes, counts[cells], known[c, y, x], totals)
    leading = observation.leading
    for index, (box, stamp, place) in enumerate(parts):
        if index not in leading:
            known[:, *box] += amounts[place[0]] * stamp
    fluxes = amounts[places[leading]] * observation.source_efficiency[leading, None]
    return Expected.of(known, map(observation.source_image, leading), fluxes, weight)


def _design(
    parts: Sequence[tuple[Box, np.ndarray, np.ndarray]],
    cells: Sequence[np.ndarray],
    weight: np.ndarray,
) -> tuple[Any, np.ndarray]:
    """The shapes and totals of parts that are `(box, stamp, the amount's index in each phase)`."""
    c, p, y, x = cells
    entries, totals = [], np.zeros(max(place.max() for *_, place in parts) + 1)
    for (rows, columns), stamp, place in parts:
        (i,) = np.nonzero(
            (y >= rows.start) & (y < rows.stop) & (x >= columns.start) & (x < columns.stop)
        )
        entries.append((stamp[c[i], y[i] - rows.start, x[i] - columns.start], place[p[i]], i))
        np.add.at(totals, place, stamp.sum(axis=(1, 2)) @ weight)
    values, *indices = map(np.concatenate, zip(*entries, strict=True))
    return sparse.coo_array((values, indices), (len(totals), len(c))), totals
