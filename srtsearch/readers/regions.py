"""DS9 region files."""

import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from srtsearch.config.values import Data
from srtsearch.errors import InputError
from srtsearch.readers.fits_file import Image
from srtsearch.readers.sky import is_celestial
from srtsearch.text import describe, read_text

FRAMES = {"image", "physical", "fk4", "fk5", "b1950", "j2000", "icrs", "galactic", "ecliptic"}
OTHER_FRAMES = r"wcs[a-z0]?|linear|amplifier|detector"
# The numbers that each shape takes. Marks have no area.
SHAPES: dict[str, Callable[[int], bool]] = {
    "circle": lambda count: count == 3,
    "annulus": lambda count: count >= 4,
    "ellipse": lambda count: count >= 5 and count % 2 == 1,
    "box": lambda count: count >= 5 and count % 2 == 1,
    "polygon": lambda count: count >= 6 and count % 2 == 0,
}
MARKS = {"point", "line", "vector", "text", "ruler", "compass", "projection", "composite"}
# From the indices `[2, ...]` of an image, as `(y, x)`, to physical coordinates.
Physical = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Shape:
    """`region` is one of the `regions` package, which takes physical coordinates for pixels."""

    region: Any
    frame: str
    included: bool
    label: str = ""


@dataclass(frozen=True, eq=False)
class Region:
    """What lies in a plain shape, or anywhere if there is none, and in no shape with a minus."""

    name: str
    shapes: tuple[Shape, ...]

    @property
    def includes(self) -> bool:
        return any(shape.included for shape in self.shapes)

    def contains(
        self, image: Image, pixels: np.ndarray | None = None, physical: Physical | None = None
    ) -> np.ndarray:
        """At the image's pixel centres, or at other indices `[2, ...]` of it."""
        from regions import PixCoord

        pixels = np.indices(image.values.shape[-2:]) if pixels is None else pixels
        inside, outside = (
            np.full(pixels.shape[1:], not self.includes),
            np.zeros(pixels.shape[1:], bool),
        )
        for shape in self.shapes:
            region, (y, x) = shape.region, pixels
            if shape.frame == "physical":
                y, x = (physical or _physical(image))(pixels) - 1
            elif shape.frame != "image":
                if not is_celestial(image.wcs):
                    raise InputError(
                        f"{self.name}: is in sky coordinates, but {image.name} has none"
                    )
                region = region.to_pixel(image.wcs)
            hit = region.contains(PixCoord(x, y))
            (inside if shape.included else outside)[hit] = True
        return inside & ~outside

    def parts(self) -> dict[str, "Region"]:
        """Each plain shape less those with a minus, by its label or else its number."""
        holes, parts = [shape for shape in self.shapes if not shape.included], {}
        for number, shape in enumerate((each for each in self.shapes if each.included), 1):
            if "\ufffd" in shape.label:
                raise InputError(
                    f"{self.name}: the label of shape {number} is not UTF-8; save it as that"
                )
            name = shape.label or f"region {number}"
            parts[f"{name} ({number})" if name in parts else name] = Region(
                self.name, (shape, *holes)
            )
        return parts

    def extent(self, image: Image) -> np.ndarray:
        """The lowest and the highest index `(y, x)` of the plain shapes on the image's grid."""
        ends = []
        for shape in (each for each in self.shapes if each.included):
            on_sky = shape.frame not in ("image", "physical")
            if on_sky and not is_celestial(image.wcs):
                raise InputError(f"{self.name}: is in sky coordinates, but {image.name} has none")
            box = (shape.region.to_pixel(image.wcs) if on_sky else shape.region).bounding_box
            both = np.array([[box.iymin, box.ixmin], [box.iymax, box.ixmax]], float)
            if shape.frame == "physical" and image.physical:
                both = (both + 1 - image.physical[1]) / image.physical[0] - 1
            ends += [*both]
        return np.array([np.floor(np.min(ends, axis=0)), np.ceil(np.max(ends, axis=0))], int)


def read_region(data: Data) -> Region:
    if data.path is None:
        raise InputError("region: expected a DS9 file, not an array")
    return parse_region(read_text(data.path), str(data))


def parse_region(text: str, name: str) -> Region:
    """The package skips what it cannot read, so each shape is handed to it alone."""
    frame, shapes = None, []
    for number, line in enumerate(text.split("\n"), 1):
        label = re.search(r"""#.*\btext\s*=\s*(?:\{(.*?)\}|"(.*?)"|'(.*?)')""", line)
        line, _, remarks = line.replace("\u2212", "-").lower().partition("#")
        for part in filter(None, (each.strip().rstrip("| ") for each in line.split(";"))):
            if part.startswith("global"):
                break
            if part in FRAMES:
                frame = part
                continue
            try:
                found = _shapes(part, frame, not re.search(r"\binclude\s*=\s*0", remarks))
            except ValueError as error:
                raise InputError(f"{name}, line {number}: {error}") from None
            shapes += [
                replace(each, label="".join(label.groups("")) if label else "") for each in found
            ]
    if not shapes:
        raise InputError(f"{name}: is neither a FITS image nor a DS9 region file with a shape")
    return Region(name, tuple(shapes))


def _shapes(text: str, frame: str | None, included: bool) -> list[Shape]:
    from regions import Regions

    if re.fullmatch(OTHER_FRAMES, text):
        raise ValueError(f"{text} coordinates are not read; save it in fk5, image or physical ones")
    match = re.fullmatch(r"([-+!]?)\s*([a-z]+)\s*(?:\(([^()]*)\)|\s([^()]*))", text)
    kind = match[2].removeprefix("rot") if match else ""
    if kind in MARKS:
        return []
    if not match or kind not in SHAPES:
        raise ValueError(f"{describe(text)} is not one of the DS9 shapes {', '.join(SHAPES)}")
    numbers = (match[3] or match[4] or "").replace(",", " ").split()
    numbers += ["0"] * (kind in ("box", "ellipse") and len(numbers) == 4)
    if not SHAPES[kind](len(numbers)):
        raise ValueError(
            f"a {kind} cannot have {len(numbers)} numbers; write decimals with a point"
        )
    # DS9's default is physical, and CIAO leaves out the frame of sexagesimal positions.
    frame = frame or ("fk5" if re.search("[:hd]", numbers[0]) else "physical")
    given = f"{'image' if frame == 'physical' else frame}\n{kind}({','.join(numbers)})"
    try:
        with warnings.catch_warnings(action="error"):
            parsed = Regions.parse(given, format="ds9")
    except Exception as error:
        # It raises several kinds, some of them its own.
        raise ValueError(f"{describe(text)} is not valid in {frame} coordinates") from error
    return [Shape(each, frame, included and match[1] in ("", "+")) for each in parsed]


def _physical(image: Image) -> Physical:
    """As in DS9, an image that does not say has its own pixels as physical coordinates."""
    scale, zero = image.physical or (1, 0)
    return lambda pixels: ((pixels.T + 1) * scale + zero).T
