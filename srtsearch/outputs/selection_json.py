"""selection.json. docs/outputs.md describes every key."""

from typing import Any

from srtsearch.analysis.result import Result
from srtsearch.search.selection import Selection


def selection_record(selection: Selection, result: Result) -> dict[str, Any]:
    curve = selection.curve
    return {
        "rule": selection.rule,
        **selection.pair._asdict(),
        "score": curve.score,
        curve.score: float(curve.mean[curve.choice(selection.rule)]),
        "flags": list(result.flags),
        "warnings": list(result.flags.values()),
        "rules": {rule: pair._asdict() for rule, pair in selection.rules.items()},
        "curve": [
            {"mu": mu, curve.score: float(folds.mean()), "folds": folds.tolist()}
            for mu, folds in zip(curve.mu, curve.scores, strict=True)
        ],
    }
