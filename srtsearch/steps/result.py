"""What the public functions return: a deconvolution that can also show itself."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from srtsearch.analysis.result import Deconvolution
from srtsearch.report.images import for_a_column
from srtsearch.report.notebook import result_html
from srtsearch.verdict.quality import UNSEEN, WRONG

if TYPE_CHECKING:
    from astropy.nddata import NDDataArray


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Deconvolution):
    __doc__ = Deconvolution.__doc__

    def __repr__(self) -> str:
        weights = f"mu={self.mu:g}, gamma={self.gamma:g}"
        return f"Result(band={self.band!r}, {weights}, flags={list(self.flags)})"

    def _repr_html_(self) -> str:
        return result_html(self)

    def plot(self) -> Figure:
        """The nebula on sky axes, as a matplotlib figure that is as wide as a journal's column."""
        return for_a_column(self)

    def to_nddata(self) -> "NDDataArray":
        """The nebula with its WCS, unit, mask and, once they are known, standard errors.

        The mask is True where no detector saw the pixel, or a finding calls it unreliable.
        """
        from astropy.nddata import NDDataArray, StdDevUncertainty

        errors = StdDevUncertainty(self.uncertainty.nebula) if self.uncertainty else None
        weights = {"BAND": self.band, "MU": self.mu, "GAMMA": self.gamma}
        return NDDataArray(
            self.nebula,
            uncertainty=errors,
            mask=(self.quality & (UNSEEN | WRONG) != 0) | np.isnan(self.nebula),
            wcs=self.wcs,
            unit=self.unit or None,
            meta={**self.labels, **weights, "FLAGS": ",".join(self.flags)},
            copy=True,
        )


def public(deconvolution: Deconvolution) -> Result:
    return Result(**vars(deconvolution))
