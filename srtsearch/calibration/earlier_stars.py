"""The stars of a format 2 sweep. Its folds find them anew, so its trials depend on every line here.

New sweeps use `stars.py`.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import ndimage, optimize, special

from srtsearch.calibration.denoise import smoothed
from srtsearch.model.backend import CPU
from srtsearch.model.observation import Observation
from srtsearch.model.psf import Box, Numbers, box_around, radii

# Lengths are in units of the PSF core's sigma: half a stamp, and the least distance of two stars.
STAMP, APART = 6.0, 3.0
# A peak is examined from this many sigmas, and at most so many peaks are.
CANDIDATE, CANDIDATES = 3.3, 1500
# Noise alone gives a star in this share of fields.
FALSE_ALARMS = 0.01
# In deviance. Beside nebular structure, a point must gain the first if the data ask for no such
# structure, which gains less than the second, and otherwise the third.
ON_PLAIN_SKY, NO_STRUCTURE, ON_STRUCTURE = 6.5, 22.0, 12.0
# Structure is never modelled exactly, so a point below this contrast also needs a share of its
# gain.
BOLD, OF_STRUCTURE = 0.4, 0.03
# If compact knots then add over a third to that gain, it must keep this share of the flux it has
# with them, or still gain the last.
NO_KNOT, POINT_SHARE, CLEARLY = 1 / 3, 0.35, 25.0
# A star's peak over what lies beneath it; and over a neighbour's wings, whose lumps are no stars.
CONTRAST, ABOVE_WINGS = 0.15, 4.0
# A first source that is no clean point is kept if it stands this far above the smooth sky.
DOMINANT = 3.0


def find_stars(observation: Observation, most: int) -> list[tuple[float, float]]:
    return StarFinder(observation).find(most)


def is_first_source(observation: Observation, position: tuple[float, float]) -> bool:
    first = StarFinder(observation).examine(np.array(position), [], fixed=True)
    return first.is_point or first.prominence > DOMINANT


@dataclass(frozen=True, eq=False)
class Candidate:
    """A trial point source at a sky index `(y, x)`, with its brightest pixel's counts.

    `prominence` is that peak over a smooth sky; 0 if it is not significant.
    """

    position: np.ndarray
    flux: float
    peak: float
    prominence: float = 0.0
    is_point: bool = False


class StarFinder:
    """Works on the counts summed over detectors and phases, one small stamp at a time."""

    def __init__(self, observation: Observation) -> None:
        self._observation, self._core = observation, observation.core_width
        self._weight, self._good = observation.weight.sum(axis=1), observation.observed
        self._counts = observation.counts.sum(axis=(0, 1)).astype(float)
        response = observation.response
        flat = response.operator(CPU, np.float64).forward(response.efficiency).clip(min=0)
        self._flat, self._background = (
            np.tensordot(self._weight, each, 1) for each in (flat, observation.background)
        )
        tries = self._good.sum() / (np.pi * self._core**2)
        self._threshold = float(special.chdtri(1, min(FALSE_ALARMS / tries, 1)))
        self._structure, self._knots = _extended_shapes(self._core)

    def find(self, most: int) -> list[tuple[float, float]]:
        """The sky indices of the stars other than the observation's sources, brightest first."""
        observation, origin = self._observation, self._observation.origin
        known = [self.examine(np.array(each), [], fixed=True) for each in observation.sources]
        stars: list[Candidate] = []
        for peak in self._peaks() + origin:
            others = [*known, *stars]
            if len(stars) < most and self._is_apart(peak, others):
                star = self.examine(peak, others)
                if star.is_point and self._is_apart(star.position, others):
                    stars += [star] if self._is_above_wings(star, others) else []
        stars.sort(key=lambda star: -star.flux)
        return [(round(float(y), 2), round(float(x), 2)) for y, x in (s.position for s in stars)]

    def examine(self, start: np.ndarray, others: list[Candidate], fixed: bool = False) -> Candidate:
        """Test a point against a smooth sky, then against a structured one, then against knots."""
        box = box_around(start - self._observation.origin, STAMP * self._core + 1, self._good.shape)
        stamp, position = _Stamp(self._counts[box], self._good[box], self._core), start * 1.0
        near = [o for o in others if np.abs(o.position - start).max() < 2 * STAMP * self._core]
        smooth = stamp.binned(
            [*self._smooth_shapes(box), *(self._point(o.position, box) for o in near)]
        )

        def settled(
            position: np.ndarray, sky: np.ndarray, steps: int
        ) -> tuple[np.ndarray, np.ndarray, float]:
            amounts, deviance = stamp.fit(stamp.binned([self._point(position, box)]), sky)
            for _ in range(0 if fixed else steps):
                position = self._stepped(position, start, box, stamp, sky, amounts)
                amounts, deviance = stamp.fit(stamp.binned([self._point(position, box)]), sky)
            return position, amounts, deviance

        without = stamp.fit(smooth)[1]
        if not fixed and without - settled(position, smooth, 0)[2] < self._threshold / 3:
            return Candidate(position, 0, 0)
        position, amounts, on_smooth = settled(position, smooth, 2)
        image = self._point(position, box)
        if without - on_smooth < self._threshold:
            return Candidate(position, amounts[0], amounts[0] * image.max())
        prominence = _contrast(stamp.binned([image])[0], smooth, amounts)

        structured = np.vstack([smooth, stamp.binned(self._seen(image, self._structure, box))])
        lacking = stamp.fit(structured)[1]
        if (
            not fixed
            and lacking - min(settled(each, structured, 0)[2] for each in (position, start))
            < ON_PLAIN_SKY / 2
        ):
            return Candidate(position, 0, 0, prominence)
        position, amounts, on_structure = settled(position, structured, 2)
        image = self._point(position, box)
        point, knots = stamp.binned([image]), stamp.binned(self._seen(image, self._knots, box))
        gain, structure = lacking - on_structure, on_smooth - on_structure
        contrast = _contrast(point[0], structured, amounts)
        needed = ON_PLAIN_SKY if structure < NO_STRUCTURE else ON_STRUCTURE
        if contrast < BOLD:
            needed += OF_STRUCTURE * structure + ON_STRUCTURE / 2
        is_point = gain > needed and contrast > CONTRAST
        if is_point:
            shared, on_knots = stamp.fit(point, knots, structured)
            own, theirs = shared[0] * point.sum(), shared[1 : 1 + len(knots)] @ knots.sum(axis=1)
            is_point = (
                on_structure - on_knots < NO_KNOT * gain
                or own > POINT_SHARE * (own + theirs)
                or stamp.fit(knots, structured)[1] - on_knots > CLEARLY
            )
        return Candidate(position, amounts[0], amounts[0] * image.max(), prominence, bool(is_point))

    def _seen(self, point: np.ndarray, shapes: np.ndarray, box: Box) -> np.ndarray:
        """Shapes on the sky, centred on a point, as the detectors would see them."""
        # Slow to import, and most inputs name their sources.
        from scipy import signal

        half, blurred = shapes.shape[1] // 2, signal.fftconvolve(point[None], shapes, axes=(1, 2))
        return blurred[:, half:-half, half:-half].clip(min=0) * (self._flat[box] > 0)

    def _peaks(self) -> np.ndarray:
        """The pixels worth a closer look, most significant first."""
        size = 2 * round(self._core) + 1
        tops = [z * (z == ndimage.maximum_filter(z, size)) for z in self._peakedness()]
        sigmas = np.where(ndimage.maximum_filter(tops[0], size) > CANDIDATE, tops[0], tops[1] * 0.9)
        peaks = np.argwhere(self._good & (sigmas > CANDIDATE))
        return peaks[np.argsort(-sigmas[*peaks.T], kind="stable")][:CANDIDATES]

    def _peakedness(self) -> tuple[np.ndarray, np.ndarray]:
        """In sigmas: the excess over the surroundings, and the curvature along the isophote.

        The second finds a star on the flank of a rim, whose own curvature hides it from the first.
        """
        good, core, shape = self._good, self._core, np.maximum(self._flat / self._flat.max(), 1e-3)
        level, exposed = (smoothed(each, good, 3 * core) for each in (self._counts, shape))
        around = level * shape / np.maximum(exposed, 1e-9)
        seen, usual = (
            4 * np.pi * core**2 * ndimage.gaussian_filter(each * good, core, mode="constant")
            for each in (self._counts, around)
        )
        excess = np.sign(seen - usual) * np.sqrt(2 * special.kl_div(seen, usual + 1e-9).clip(min=0))

        filled = np.where(good, self._counts, around)
        dy, dx = (ndimage.gaussian_filter(filled, 2 * core, order) for order in ((1, 0), (0, 1)))
        yy, xy, xx = (
            ndimage.gaussian_filter(filled, core, order) for order in ((2, 0), (1, 1), (0, 2))
        )
        curvature = (yy * dx**2 - 2 * xy * dx * dy + xx * dy**2) / (dx**2 + dy**2 + 1e-300)
        variance = (seen + 3) / (4 * np.pi * core**2) * 3 / (16 * np.pi * core**6)
        return excess, -curvature / np.sqrt(variance)

    def _point(self, position: Numbers, box: Box) -> np.ndarray:
        return np.tensordot(self._weight, self._observation.stamp(position, box).clip(min=0), 1)

    def _smooth_shapes(self, box: Box) -> list[np.ndarray]:
        """A constant and nine broad bumps, as the detectors would see them; and the background."""
        flat, size = self._flat[box], np.array(self._flat[box].shape) - 1
        bumps = (
            np.exp(-0.5 * (radii(flat.shape, size * place) / (STAMP * self._core * 0.6)) ** 2)
            for place in product((0, 0.5, 1), repeat=2)
        )
        return [self._background[box], flat, *(flat * bump for bump in bumps)]

    def _stepped(
        self,
        position: np.ndarray,
        start: np.ndarray,
        box: Box,
        stamp: "_Stamp",
        others: np.ndarray,
        amounts: np.ndarray,
    ) -> np.ndarray:
        """One Gauss-Newton step in the position, which stays near the start and in the field."""
        point, *moved = stamp.binned(
            [self._point(position + d, box) for d in ((0, 0), (0.05, 0), (0, 0.05))]
        )
        expected = amounts[0] * point + amounts[1:] @ others
        slopes = amounts[0] * (np.array(moved) - point) / 0.05
        design = np.vstack([slopes, point, others[amounts[1:] > 0]])
        scale = (expected + 0.01 * expected.mean() + 1e-12) ** -0.5
        step = np.linalg.lstsq((design * scale).T, (stamp.counts - expected) * scale)[0][:2]
        first = np.subtract(self._observation.origin, 0.49)
        position = (position + step.clip(-self._core / 2, self._core / 2)).clip(
            start - self._core, start + self._core
        )
        return position.clip(first, first + self._good.shape - 0.02)

    def _is_apart(self, position: np.ndarray, others: list[Candidate]) -> bool:
        return all(np.hypot(*(position - o.position)) >= APART * self._core for o in others)

    def _is_above_wings(self, star: Candidate, others: list[Candidate]) -> bool:
        box = box_around(star.position - self._observation.origin, 0, self._good.shape)
        wings = (
            other.flux
            * self._point(other.position, box).max()
            * (
                ABOVE_WINGS
                if np.hypot(*(other.position - star.position)) < STAMP * self._core
                else 1
            )
            for other in others
            if other.peak > star.peak
        )
        return star.peak > sum(wings)


class _Stamp:
    """A few hundred cells of counts, which non-negative shapes are fitted to."""

    def __init__(self, counts: np.ndarray, good: np.ndarray, core: float) -> None:
        self._good, self._step = good, max(int(core / 1.2), 1)
        self._used: np.ndarray | slice = slice(None)
        self._used = self.binned([good * 1.0])[0] > 0
        self.counts = self.binned([counts])[0]

    def binned(self, images: Numbers) -> np.ndarray:
        sums = np.asarray(images) * self._good
        for axis in (1, 2) if self._step > 1 else ():
            sums = np.add.reduceat(sums, np.arange(0, sums.shape[axis], self._step), axis)
        return sums.reshape(len(sums), -1)[:, self._used]

    def fit(self, *groups: np.ndarray) -> tuple[np.ndarray, float]:
        """The most likely amounts and their deviance, by reweighted non-negative least squares."""
        shapes, counts = np.vstack(groups), self.counts
        norms = shapes.sum(axis=1) + 1e-300
        shapes, floor = shapes / norms[:, None], 1e-4 * counts.mean() + 1e-12
        amounts, deviance = np.full(len(shapes), counts.sum() / len(shapes)), np.inf
        for _ in range(12):
            scale = (amounts @ shapes + 100 * floor) ** -0.5
            design = shapes * scale
            root = np.linalg.cholesky(
                design @ design.T + 1e-10 * (design**2).sum() * np.eye(len(design))
            )
            target = optimize.nnls(
                root.T, np.linalg.solve(root, design @ (counts * scale)), maxiter=2000
            )[0]
            tried = amounts + np.outer([1, 0.6, 0.25], target - amounts)
            deviances = 2 * special.kl_div(counts, tried @ shapes + floor).sum(axis=1)
            gain = deviance - deviances.min()
            if gain > 0:
                amounts, deviance = tried[deviances.argmin()], deviances.min()
            if gain < 0.1:
                break
        return amounts / norms, float(deviance)


def _contrast(point: np.ndarray, others: np.ndarray, amounts: np.ndarray) -> float:
    return float(amounts[0] * point.max() / max(amounts[1:] @ others[:, point.argmax()], 1e-9))


def _extended_shapes(core: float) -> tuple[np.ndarray, np.ndarray]:
    """A nebula's structure, as blobs and long thin ridges; and knots that are all but points."""
    half = int(STAMP * core) + 1
    y, x = (np.indices((2 * half + 1,) * 2) - half) / core
    places = [each for each in product(np.arange(-3, 4) * 2.0, repeat=2) if np.hypot(*each) < 7.5]
    structure = [((y - dy) ** 2 + (x - dx) ** 2) / 1.8**2 for dy, dx in places]
    knots, thin = [(y * y + x * x) / size**2 for size in (1, 1.4)], max(0.4, 0.4 / core)
    for angle in np.arange(12) * np.pi / 12:
        along, across = x * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - x * np.sin(angle)
        structure.append((along / 4) ** 2 + (across / thin) ** 2)
        structure += [(along / 5) ** 2 + ((across - aside) / 1.6) ** 2 for aside in (-1.5, 0, 1.5)]
        knots.append((along / 1.8) ** 2 + (across / thin) ** 2)
    return np.exp(-0.5 * np.array(structure)), np.exp(-0.5 * np.array([*knots[:2], *knots[2::2]]))
