"""`select`: choose again from a sweep's stored trials."""

from srtsearch.analysis.result import Result
from srtsearch.errors import InputError
from srtsearch.search.rules import RULES
from srtsearch.steps.common import Bands, PathLike, warn_of_flags
from srtsearch.steps.conclude import conclude
from srtsearch.steps.revisit import revisiting


def select(sweep: PathLike, rule: str | None = None, *, band: Bands = None) -> dict[str, Result]:
    """Apply a rule to a sweep's trials, rewrite its results, and return them by band.

    `sweep` is the sweep's folder; the original input files are not needed. `rule` is one of
    "one-se", "one-sd", "paired-se" and "min"; by default, the one that it was run with.
    """
    if rule is not None and rule not in RULES:
        raise InputError(f"rule: expected one of {', '.join(RULES)}, got {rule!r}")
    with revisiting(sweep, band) as (folder, bands):
        results = {
            each.name: conclude(folder, each, recipe.with_rule(rule)) for each, recipe in bands
        }
    warn_of_flags(results)
    return results
