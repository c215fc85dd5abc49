"""What the commands print on standard output when they are done."""

import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from srtsearch.analysis.result import Result


def print_results(results: Mapping[str, "Result"]) -> None:
    for band, result in results.items():
        how = f"selected by {result.rule}" if result.rule else "as given"
        state = "converged" if result.converged else "NOT converged"
        print(f"{band}: mu={result.mu:g} gamma={result.gamma:g} ({how})")
        if result.rules:
            print(
                "  mu by rule:",
                ", ".join(f"{rule} {mu:g}" for rule, (mu, _) in result.rules.items()),
            )
        print(f"  cost:       {result.cost:.3f}, {state}")
        if result.flags:
            print("  flags:     ", ", ".join(result.flags))
        if result.path:
            print("  image:     ", result.path)
            print("  picture:   ", result.path.with_name("image.png"))


def print_ui_hint(out: Path) -> None:
    if (out.expanduser() / "mlflow.db").exists():
        print("Browse the runs with: srtsearch ui --out", shlex.quote(str(out)))
