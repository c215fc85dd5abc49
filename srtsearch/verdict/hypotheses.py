"""What a bright spot may be: a point, a knot of the nebula, both, or a point through a wrong PSF.

Each hypothesis is weighed by its evidence on a nebula of any texture, as in the test for a star.
"""

from collections.abc import Sequence
from dataclasses import replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from srtsearch.calibration.catalogue import WIDEST_KNOT, knot_odds, lump_odds
from srtsearch.calibration.evidence import Posterior, Term
from srtsearch.calibration.field import Source
from srtsearch.calibration.neighbourhood import (
    PSF_ERROR,
    SHAPE,
    WHILE_FITTING,
    WIDTHS,
    Neighbourhood,
    flux_factor,
)
from srtsearch.calibration.psf_errors import (
    MODES,
    OF_CORE,
    OF_FLANK,
    OF_SIDES,
    OF_WIDTH,
    OF_WINGS,
    PsfError,
    error_modes,
)
from srtsearch.calibration.textures import TEXTURES
from srtsearch.verdict.fit import Fit

# The odds that a CCD piles photons up, and the standard error of the logarithm of the peak's loss.
PILE_UP_ODDS, PILE_UP_LOSS = 0.05, 1.2
# The usual flux of a knot under a point, over the point's.
KNOT = 0.2
# Pile-up follows the PSF's own errors as one more mode.
OF_PILE_UP = MODES


class Kind(Enum):
    POINT = auto()
    POINT_IN_KNOT = auto()
    NO_POINT = auto()
    WRONG_PSF = auto()
    PILED_UP = auto()


class Hypothesis(NamedTuple):
    """One kind of spot on one texture of the nebula, as fitted.

    Attributes:
        chance: Its probability among all of the spot's hypotheses.
        psf_errors: The amounts of the PSF's error modes.
        loss: The logarithm of the factor that the peak loses by pile-up.
        misplaced: The L2 norm of the counts that those two move.
    """

    kind: Kind
    chance: float
    psf_errors: np.ndarray
    loss: float
    misplaced: float


class _Case(NamedTuple):
    """A hypothesis before it is fitted.

    Attributes:
        odds: Its prior odds against a plain point.
        knot, width: The knot's usual flux over the spot's, and its sigma in pixels.
        amiss: The modes in which the PSF has gross errors.
    """

    kind: Kind
    odds: float
    knot: float = 0.0
    width: float = 1.0
    amiss: Sequence[int] = ()

    @property
    def has_point(self) -> bool:
        return self.kind is not Kind.NO_POINT

    def mode_errors(self, error: PsfError) -> np.ndarray:
        """Return the standard error of each mode's amount."""
        errors = np.full(MODES + 1, error.usual)
        errors[list(self.amiss)] = error.gross
        errors[OF_PILE_UP] = PILE_UP_LOSS if self.kind is Kind.PILED_UP else 0
        return errors


def hypotheses_for(
    fit: Fit, near: Neighbourhood, source: Source, first: Posterior, pulses: bool
) -> list[Hypothesis]:
    """Fit each case on each texture. `first` is the fit that has settled the source.

    A source that `pulses` is a point for certain, and its pulsed image tests each PSF.
    """
    cases = _cases(fit, may_lack_point=not pulses)
    image = source.flux * near.point(source.position).clip(min=0)
    moves = [near.stride * slope for slope in np.gradient(image)]
    modes = _modes(near, image, source)
    mode_errors = np.array([case.mode_errors(fit.psf_error) for case in cases])
    points, knots = [], []
    for case, errors in zip(cases, mode_errors, strict=True):
        point = near.source(image, [*moves, *(errors[:, None, None] * modes * image)])
        knot = near.blob(image, case.width)
        points.append(Term(point.usual * case.has_point, point.slopes))
        knots.append(Term(knot.usual * case.knot, knot.slopes))
    fitted = near.fit(first, point=points, blob=knots)

    # From here on, each array has a row for each model: a case on a texture.
    models = [case for case in cases for _ in TEXTURES]
    factors = flux_factor(fitted, "point")
    amounts = fitted.unknowns["point"][:, SHAPE] * mode_errors.repeat(len(TEXTURES), axis=0)
    plain = factors[:, None, None] * image
    changed = plain * np.exp(np.tensordot(amounts, modes, 1).clip(-9, 9))

    odds = fitted.evidence + _prior_odds(near, fitted, cases, source.flux).ravel()
    # Pile-up only takes photons away.
    odds[amounts[:, OF_PILE_UP] < 0] = -np.inf
    if pulses:
        odds += _pulsed_gain(fit, near, changed, moves) / 2
    chances = special.softmax(odds)
    return [
        Hypothesis(
            kind=case.kind,
            chance=chances[row],
            psf_errors=amounts[row, :MODES],
            loss=amounts[row, OF_PILE_UP],
            misplaced=float(np.linalg.norm(changed[row] - plain[row])),
        )
        for row, case in enumerate(models)
    ]


def _cases(fit: Fit, may_lack_point: bool) -> list[_Case]:
    widths = WIDTHS[(WIDTHS > 1) & (max(WIDEST_KNOT * fit.field.core, 3) > WIDTHS)]
    faults = (OF_WIDTH, OF_WINGS, OF_CORE + OF_WINGS, OF_CORE + OF_SIDES, range(MODES))
    cases = [_Case(Kind.POINT, 1)]
    cases += [
        _Case(Kind.WRONG_PSF, fit.psf_error.odds / len(faults), amiss=each) for each in faults
    ]
    cases += [_Case(Kind.POINT_IN_KNOT, 1 / len(widths), KNOT, width) for width in widths]
    if fit.calibration.may_pile_up:
        # How far the loss reaches depends on the pixels and on the mission's grading.
        cases += [_Case(Kind.PILED_UP, PILE_UP_ODDS / 2, amiss=each) for each in ((), OF_FLANK)]
    if may_lack_point:
        cases.append(_Case(Kind.NO_POINT, 1))
        cases += [_Case(Kind.NO_POINT, 1, knot=1, width=width) for width in widths]
    return cases


def _modes(near: Neighbourhood, image: np.ndarray, source: Source) -> np.ndarray:
    """Return the PSF's error modes, and then pile-up's, which follows the rate in 3 x 3 pixels."""
    crowding = ndimage.uniform_filter(image, 3)
    errors = error_modes(image.shape, near.patch.index_of(source.position), near.field.core)
    return np.concatenate([errors, -crowding[None] / (crowding.max() + 1e-300)])


def _prior_odds(
    near: Neighbourhood, fitted: Posterior, cases: list[_Case], flux: float
) -> np.ndarray:
    """Return the log odds `[case, texture]`. Knots and lumps are as likely as for any star."""
    knots, widths, odds = np.transpose([(case.knot, case.width, case.odds) for case in cases])
    logs = np.log(odds)[:, None] + knot_odds(near, fitted, flux * knots, widths)
    logs[[not (case.has_point or case.knot) for case in cases]] += lump_odds(near.field)
    return logs


def _pulsed_gain(
    fit: Fit, near: Neighbourhood, images: np.ndarray, moves: list[np.ndarray]
) -> np.ndarray:
    """Return the chi-squared of the pulsed image that each of these explains, wherever it lies."""
    pulsed = fit.pulsed_image.through(near.patch.of)
    psf_error = WHILE_FITTING * PSF_ERROR * pulsed.seen
    return replace(pulsed, variance=pulsed.variance + psf_error**2, nuisances=moves).gain(images)
