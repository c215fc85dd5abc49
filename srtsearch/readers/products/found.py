"""One file, with its role and the evidence for it."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from astropy.io import fits

from srtsearch.config.values import Data
from srtsearch.readers.fits_file import Image, header_number, header_word
from srtsearch.readers.products.names import Energies, energies_of
from srtsearch.readers.psfs.image import has_peak

# Two more roles: an image that only its neighbours can explain, and none.
UNDECIDED, LEFT_OUT = "undecided", "left out"


@dataclass(frozen=True)
class Look:
    """What an image's values show.

    Attributes:
        is_noisy: Neighbours differ as Poisson numbers do, or more.
        is_level: It is smooth, and has no high peak.
        is_two_valued: Nearly all of it is either 0 or its largest value.
        is_peaked: It has one high peak, near its middle.
        is_normalised: Its sum or its peak is 1.
    """

    shape: tuple[int, ...]
    total: float
    typical: float
    is_whole: bool
    is_signed: bool
    is_noisy: bool
    is_level: bool
    is_two_valued: bool
    has_peak: bool
    is_peaked: bool
    is_normalised: bool

    @classmethod
    def of(cls, image: Image) -> "Look":
        values = np.nan_to_num(image.values, posinf=0, neginf=0)
        planes, top = values.reshape(-1, *values.shape[-2:]), values.max()
        typical = float(np.median(values[values > 0])) if top > 0 else 0.0
        sums = values[..., 1:] + values[..., :-1]
        steps, sums = np.abs(np.diff(values))[sums > 0], sums[sums > 0]
        first = planes[0]
        peak = np.divide(np.unravel_index(first.argmax(), first.shape), first.shape)
        return cls(
            shape=values.shape,
            total=float(values.sum()),
            typical=typical,
            is_whole=bool(top >= 1 and np.abs(values - np.rint(values)).max() <= 1e-6),
            is_signed=bool(values.min() < -0.01 * typical),
            is_noisy=bool(not sums.size or np.minimum(steps**2 / sums, 4).mean() > 0.5),
            is_level=bool(sums.size and np.median(steps / sums) < 0.03 and top < 10 * typical),
            is_two_valued=bool(np.isin(values, (0, top)).mean() > 0.9),
            has_peak=has_peak(image),
            is_peaked=bool((np.abs(peak - 0.5) < 0.25).all() and top > 10 * typical),
            is_normalised=bool(abs(first.sum() - 1) < 0.02 or abs(first.max() - 1) < 1e-6),
        )

    @property
    def is_photons(self) -> bool:
        return self.is_whole and self.is_noisy and not self.is_signed


@dataclass(frozen=True, eq=False)
class Found:
    """`role` is a key of the configuration, "background region", UNDECIDED or LEFT_OUT."""

    data: Data
    role: str
    why: str
    header: fits.Header = field(default_factory=fits.Header)
    look: Look | None = None

    @property
    def name(self) -> str:
        assert self.data.path
        return self.data.path.name

    @cached_property
    def energies(self) -> Energies:
        return energies_of(self.name, self.header)

    @cached_property
    def labels(self) -> dict[str, str]:
        """What it says of the observation that it is from."""
        keys = ("TELESCOP", "INSTRUME", "DETNAM", "OBS_ID", "EXP_ID", "DATE-OBS")
        return {key: word for key in keys if (word := header_word(self.header, key))}

    @property
    def is_merged(self) -> bool:
        """Whether it says that it sums several observations or cameras."""
        return bool({"MERGED", "EPIC"} & set(self.labels.values()))

    @cached_property
    def grid(self) -> np.ndarray | None:
        """Its reference point on the sky and in pixels."""
        keys = [f"{key}{axis}" for key in ("CRVAL", "CRPIX") for axis in "12"]
        numbers = [header_number(self.header, key) for key in keys]
        return None if None in numbers else np.array(numbers)

    def shares_grid(self, other: "Found") -> bool:
        if not (self.look and other.look) or self.look.shape[-2:] != other.look.shape[-2:]:
            return False
        if self.grid is None or other.grid is None:
            return True
        return bool(np.abs(self.grid - other.grid).max() < 1e-5)

    def taken_as(self, role: str, why: str) -> "Found":
        return replace(self, role=role, why=why)

    def left_out(self, why: str) -> "Found":
        return self.taken_as(LEFT_OUT, why)
