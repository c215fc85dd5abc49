"""What a bright spot may be: a point, a knot of the nebula, both, or a point through a wrong PSF.

Each reading is weighed by its evidence, on a nebula of any texture.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from srtsearch.calibration.evidence import Fits, Term
from srtsearch.calibration.neighbourhood import (
    TEXTURES,
    UNKNOWN,
    WIDTHS,
    Neighbourhood,
    Source,
)
from srtsearch.calibration.psf_errors import (
    MODES,
    OF_CORE,
    OF_FLANK,
    OF_SIDES,
    OF_WINGS,
    PsfError,
    error_modes,
)
from srtsearch.calibration.stars import WIDEST_KNOT, knot_odds, lump_odds
from srtsearch.verdict.fit import Fit

POINT, IN_KNOT, NO_POINT = "a point", "a point in a knot", "no point"
WRONG_PSF, PILED_UP = "a wrong PSF", "pile-up"
# The PSF's errors are fitted here, so little more is allowed for them in each cell.
CELL_DOUBT = 0.3
# The standard error of the peak's loss by pile-up, as a logarithm.
PILE_UP_LOSS = 1.2
# The usual flux of a knot under a point, over the point's.
KNOT = 0.2


class Reading(NamedTuple):
    """
    Attributes:
        flux, error: The point's flux, and its standard error.
        errors: The amounts of the PSF's error modes.
        loss: By pile-up, at the peak, as a logarithm.
        misplaced: The L2 norm of the counts that those two move.
    """

    kind: str
    chance: float
    flux: float
    error: float
    errors: np.ndarray
    loss: float
    misplaced: float


class _Case(NamedTuple):
    """A reading before it is fitted.

    `knot` is its flux over the spot's. The PSF has gross errors in the modes that are `amiss`.
    """

    kind: str
    odds: float
    knot: float = 0.0
    width: float = 1.0
    amiss: Sequence[int] = ()

    @property
    def has_point(self) -> bool:
        return self.kind != NO_POINT

    def scales(self, modes: int, doubt: PsfError) -> np.ndarray:
        """The standard error of each mode."""
        scales = np.full(modes, doubt.usual)
        scales[list(self.amiss)] = doubt.gross
        scales[-1] = PILE_UP_LOSS if self.kind == PILED_UP else 0
        return scales


def readings_of(
    fit: Fit, near: Neighbourhood, source: Source, first: Fits, pulses: bool
) -> list[Reading]:
    """One for each case on each texture. `first` is the fit that settled the source.

    A source that `pulses` is a point for certain, and its pulsed image tests each PSF.
    """
    doubt = fit.psf_error
    cases = _cases(doubt, fit.calibration.may_pile_up, near.field.core, may_lack_point=not pulses)
    shape = len(cases), len(TEXTURES)
    image = source.flux * near.point(source.position).clip(min=0)
    moves = [near.stride * each for each in np.gradient(image)]
    modes = _modes(near, image, source)
    scales = np.array([case.scales(len(modes), doubt) for case in cases])
    points, knots = [], []
    for case, scale in zip(cases, scales, strict=True):
        point = near.source(image, [*moves, *(scale[:, None, None] * modes * image)])
        knot = near.blob(image, case.width)
        points.append(Term(point.usual * case.has_point, point.slopes))
        knots.append(Term(knot.usual * case.knot, knot.slopes))
    fits = near.fit(first, points, knots)

    # A point's unknowns are its flux, its two moves, and the modes.
    own = fits.unknowns[-2].reshape(*shape, -1)
    gains, amounts = np.exp(UNKNOWN * own[..., 0]), own[..., 3:] * scales[:, None]
    plain = gains[..., None, None] * image
    changed = plain * np.exp(np.tensordot(amounts, modes, 1).clip(-9, 9))
    of_flux = -fits.unknowns[-1].shape[1] - own.shape[2]
    spreads = UNKNOWN * np.linalg.inv(fits.curvature)[:, of_flux, of_flux].reshape(shape) ** 0.5

    odds = fits.evidence.reshape(shape) + _prior_odds(near, fits, cases, source.flux)
    # Pile-up only takes photons away.
    odds[amounts[..., -1] < 0] = -np.inf
    if pulses:
        odds -= _pulsed_misfit(fit, near, changed, moves) / 2
    chances, readings = special.softmax(odds), []
    for at in np.ndindex(shape):
        case = cases[at[0]]
        flux = source.flux * gains[at] * case.has_point
        misplaced = float(np.linalg.norm(changed[at] - plain[at]))
        errors, loss = amounts[at][:-1], amounts[at][-1]
        error = flux * min(spreads[at], 1)
        readings.append(Reading(case.kind, chances[at], flux, error, errors, loss, misplaced))
    return readings


def _cases(doubt: PsfError, may_pile_up: bool, core: float, may_lack_point: bool) -> list[_Case]:
    widths = WIDTHS[(WIDTHS > 1) & (max(WIDEST_KNOT * core, 3) > WIDTHS)]
    faults = (OF_CORE[:1], OF_WINGS, OF_CORE + OF_WINGS, OF_CORE + OF_SIDES, range(MODES))
    cases = [
        _Case(POINT, 1),
        *(_Case(WRONG_PSF, doubt.odds / len(faults), amiss=each) for each in faults),
        *(_Case(IN_KNOT, 1 / len(widths), KNOT, width) for width in widths),
    ]
    if may_pile_up:
        # How far the loss reaches depends on the pixels and on the mission's grading.
        cases += [_Case(PILED_UP, 0.05 / 2, amiss=each) for each in ((), OF_FLANK)]
    if may_lack_point:
        cases += [_Case(NO_POINT, 1), *(_Case(NO_POINT, 1, 1, width) for width in widths)]
    return cases


def _modes(near: Neighbourhood, image: np.ndarray, source: Source) -> np.ndarray:
    """Those of the PSF's errors, and last that of pile-up, which follows the rate in 3 x 3."""
    crowding = ndimage.uniform_filter(image, 3)
    errors = error_modes(image.shape, near.index_of(source.position), near.field.core)
    return np.concatenate([errors, -crowding[None] / (crowding.max() + 1e-300)])


def _prior_odds(near: Neighbourhood, fits: Fits, cases: list[_Case], flux: float) -> np.ndarray:
    """Logarithms `[case, texture]`. Knots and lumps are as likely as in the search for stars."""
    shares, widths, odds = np.transpose([(case.knot, case.width, case.odds) for case in cases])
    logs = np.log(odds)[:, None] + knot_odds(near, fits, flux * shares, widths)
    logs[[not (case.has_point or case.knot) for case in cases]] += lump_odds(near.field)
    return logs


def _pulsed_misfit(
    fit: Fit, near: Neighbourhood, images: np.ndarray, moves: list[np.ndarray]
) -> np.ndarray:
    """Chi-squared of the pulsed image, in which the nebula cancels, against each of the images."""
    seen, variance = map(near.around, fit.pulsed_image)
    used = variance > 0
    scale = (variance + (0.1 * CELL_DOUBT * seen) ** 2)[used] ** -0.5
    # Its place is not in question.
    basis = np.linalg.qr(np.transpose([each[used] * scale for each in moves]))[0]
    seen, shapes = (
        each - each @ basis @ basis.T for each in (seen[used] * scale, images[..., used] * scale)
    )
    return np.asarray(seen @ seen - (shapes @ seen) ** 2 / ((shapes**2).sum(axis=-1) + 1e-300))
