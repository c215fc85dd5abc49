"""The variants of a band: its model under each combination of `search.alternatives`."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from srtsearch.search.trial import CONFIGURED


@dataclass(frozen=True)
class Variants:
    """Each variant by its name, the configured one first.

    Attributes:
        places: For each key, the place of the variant's value in that key's list. The configured
            value has the place 0.
        rescaled: The variants whose smoothing gives mu another unit than the configured one's.
    """

    places: Mapping[str, tuple[int, ...]] = field(default_factory=lambda: {CONFIGURED: ()})
    rescaled: frozenset[str] = frozenset()

    def __iter__(self) -> Iterator[str]:
        return iter(self.places)

    def __len__(self) -> int:
        return len(self.places)

    @property
    def sizes(self) -> list[int]:
        """How many values each key has."""
        return [max(column) + 1 for column in zip(*self.places.values(), strict=True)]

    def changed_keys(self, variant: str, other: str = CONFIGURED) -> tuple[int, ...]:
        """Return the numbers of the keys in which two variants differ."""
        values = zip(self.places[variant], self.places[other], strict=True)
        return tuple(key for key, (own, its) in enumerate(values) if own != its)

    def share_scale(self, variant: str, other: str) -> bool:
        return (variant in self.rescaled) == (other in self.rescaled)

    def neighbours(self, variant: str) -> list[str]:
        """Return the variants that differ from this one in a single key."""
        return [other for other in self if len(self.changed_keys(other, variant)) == 1]
