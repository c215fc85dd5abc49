"""What a sweep has made of `search.alternatives`: for JSON, in words, and for the ranges."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from srtsearch.analysis.band import CalibratedBand
from srtsearch.search.choice import Choice
from srtsearch.search.trial import CONFIGURED, Pair
from srtsearch.solvers.method import Method
from srtsearch.text import value_text

Record = Mapping[str, Any]


class Allowed(NamedTuple):
    """A variant that the photons do not reject, with the key in which it differs."""

    key: str
    band: CalibratedBand
    method: Method
    pair: Pair


@dataclass(frozen=True, eq=False)
class Assumptions:
    """The outcome of one band's alternatives. By default it has none.

    Attributes:
        variant: The name of the chosen one.
        records: One for each value of each key, as in analysis.json.
        allowed: The variant that stands for each allowed value, in the order of the keys.
    """

    variant: str = CONFIGURED
    records: Sequence[Record] = ()
    allowed: Sequence[Allowed] = field(default=(), repr=False)

    @classmethod
    def of(
        cls,
        choice: Choice,
        values: Mapping[str, Sequence[Any]],
        model_of: Callable[[str], tuple[CalibratedBand, Method]],
    ) -> "Assumptions":
        records, allowed = [], []
        for number, key in enumerate(values):
            for place, value in enumerate(values[key]):
                status, variant, difference = choice.outcome(number, place)
                record = {"key": key, "value": value, "configured": not place, "status": status}
                scores = difference._asdict() if difference else {}
                records.append(record | dict.fromkeys(("excess", "error", "folds")) | scores)
                if status == "allowed" and variant is not None:
                    allowed.append(Allowed(key, *model_of(variant), choice.best[variant][0].pair))
        return cls(choice.chosen, records, allowed)

    @property
    def choices(self) -> dict[str, Any]:
        return {each["key"]: each["value"] for each in self.records if each["status"] == "chosen"}


NO_ALTERNATIVES = Assumptions()


def changes_in_words(records: Sequence[Record]) -> Iterator[str]:
    """Say of each key that the search has changed what it was, and why."""
    configured = {each["key"]: each for each in records if each["configured"]}
    for each in records:
        if each["status"] == "chosen" and not each["configured"]:
            before = configured[each["key"]]
            text = f"{each['key']} is {value_text(each['value'])}"
            text += f" in place of {value_text(before['value'])}"
            if before["excess"] is not None:
                text += (
                    f", whose held-out deviance is higher by {before['excess']:,.0f} "
                    f"± {before['error']:,.0f}"
                )
            yield text
