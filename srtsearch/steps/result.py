"""What the public functions return: a deconvolution that can also show itself."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from astropy.table import Table
from matplotlib.figure import Figure

from srtsearch.analysis.profiles import Profile
from srtsearch.analysis.ranges import OtherSkies
from srtsearch.analysis.result import Deconvolution, within_its_field
from srtsearch.errors import InputError
from srtsearch.loading.stored import fitted_again
from srtsearch.report.notebook import result_html
from srtsearch.report.paper import Panel
from srtsearch.report.tables import TABLES, profile_table
from srtsearch.steps import arguments
from srtsearch.store.folder import SweepFolder
from srtsearch.verdict.quality import UNSEEN, WRONG

if TYPE_CHECKING:
    from astropy.nddata import NDDataArray

USUAL_CONTOURS = 4


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Deconvolution):
    __doc__ = Deconvolution.__doc__

    def __repr__(self) -> str:
        weights = f"mu={self.mu:g}, gamma={self.gamma:g}"
        return f"Result(band={self.band!r}, {weights}, flags={list(self.flags)})"

    def _repr_html_(self) -> str:
        return result_html(self)

    def plot(
        self,
        ax: Any = None,
        *,
        stretch: str = "sqrt",
        limits: Sequence[Any] = (None, None),
        contours: Any = None,
        contours_of: "Result | None" = None,
        regions: Any = False,
        physical: bool = False,
        colourbar: bool = True,
    ) -> Figure:
        """Draw the nebula, and return the matplotlib figure.

        Args:
            ax: Axes to draw on; with `projection=result.wcs` they show the sky's coordinates. By
                default there is a new figure, as wide as a journal's column.
            stretch: "linear", "sqrt", "log" or "asinh".
            limits: The low and the high end of the colours. None chooses that end.
            contours: Their levels; or how many, which then halve from the peak downwards.
            contours_of: Another result, whose nebula the contours are of.
            regions: True for those of `analysis.regions`, or a region file, or shapes of the
                `regions` package.
            physical: Show photons cm⁻² s⁻¹ arcsec⁻², in place of the unit of `nebula`. The limits
                and levels are in the unit that is shown.
            colourbar: False leaves it out.
        """
        other = contours_of or self
        if contours is None and contours_of is not None:
            contours = USUAL_CONTOURS
        if contours is not None and not isinstance(contours, int):
            contours = arguments.levels(other, contours, physical, "contours")
        panel = Panel(
            result=self,
            stretch=stretch,
            limits=arguments.limits(self, limits, physical),
            contours=contours,
            contours_of=other,
            regions=arguments.regions(self, regions),
            physical=physical,
            colourbar=colourbar,
        )
        if ax is None:
            return panel.in_a_column()
        panel.draw(ax)
        return cast(Figure, ax.figure.figure)

    def profile(
        self,
        edges: Any = None,
        *,
        centre: Any = None,
        sector: Any = None,
        position_angle: Any = None,
        width: Any = None,
        physical: bool = False,
    ) -> Table:
        """Return the nebula's surface brightness in rings, in a sector, or along a box.

        The table has each bin's `radius`, `inner` and `outer` edge, `brightness`, its `error` from
        photon noise, the `low` and `high` end of its 90% range, and its `area`. The bins'
        covariance is `meta["covariance"]`. A plain length is in the unit of `radius`: arcseconds,
        or pixels for an image without a scale. A plain angle is in degrees east of north.

        Args:
            edges: The bins' rising edges, or how many bins. By default they span half the field.
            centre: A `SkyCoord`, or `(x, y)` counted from 1. By default it is the first source, or
                without one the nebula's peak.
            sector: Two position angles. The rings count from the first eastwards to the second.
            position_angle: The direction of a box through the centre. `radius` is then the
                distance along it, which is negative on the opposite side.
            width: That of the box; by default a tenth of the field.
            physical: Give photons, in place of the unit of `nebula`.
        """
        bins = arguments.bins(self, edges, centre, sector, position_angle, width)
        profile = Profile.of(within_its_field(self), self._other_skies, bins)
        if not len(profile.pixels):
            raise InputError(
                "profile: no bin holds any of the field; check the centre and the edges"
            )
        return profile_table(self, profile, physical)

    def table(self, kind: str = "totals") -> Table:
        """Return the "totals" in one row, or the "sources", the "regions" or the "pulse".

        Columns have units. Those that end in `_low` and `_high` are the 90% range, and those in
        `_limit` a 3 sigma upper limit. What is not known is NaN. `astropy.table.vstack` joins
        the tables of several bands.
        """
        if kind not in TABLES:
            raise InputError(f"table: expected one of {', '.join(TABLES)}, got {kind!r}")
        return TABLES[kind](self)

    @cached_property
    def _other_skies(self) -> OtherSkies:
        """A result of an earlier format has none, so its sweep is fitted once more."""
        if self.other_skies:
            return self.other_skies
        assert self.path
        skies = fitted_again(SweepFolder(self.path.parents[1]), self.band).other_skies
        assert skies
        draws = self.uncertainty.draws if self.uncertainty else None
        return skies if draws is None else replace(skies, refits=draws)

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
