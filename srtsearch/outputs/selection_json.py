"""selection.json. docs/outputs.md describes every key."""

from typing import Any

from srtsearch.analysis.result import Result
from srtsearch.search.selection import Selection


def selection_record(selection: Selection, result: Result) -> dict[str, Any]:
    curve = selection.curve
    return {
        "rule": selection.rule,
        **selection.pair._asdict(),
        "rmse": float(curve.mean[curve.choice(selection.rule)]),
        "flags": list(result.flags),
        "warnings": list(result.flags.values()),
        "rules": {rule: pair._asdict() for rule, pair in selection.rules.items()},
        "curve": [
            {"mu": mu, "rmse": float(folds.mean()), "folds": folds.tolist()}
            for mu, folds in zip(curve.mu, curve.rmse, strict=True)
        ],
    }
