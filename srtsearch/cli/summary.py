"""What the commands print on standard output when they are done."""

import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from srtsearch.text import choices_text, value_text

if TYPE_CHECKING:
    from srtsearch.analysis.comparison import Comparison
    from srtsearch.analysis.quicklook import QuickLook
    from srtsearch.analysis.systematics import Variation
    from srtsearch.cluster.health import NodeReport
    from srtsearch.steps.result import Result


def print_results(results: Mapping[str, "Result"]) -> None:
    from srtsearch.analysis.quoted import quoted

    for band, result in results.items():
        how = f"selected by {result.rule}" if result.rule else "as given"
        state = "converged" if result.converged else "NOT converged"
        analysis, verdict = result.analysis, result.analysis["verdict"]
        print(f"{band}: {verdict['summary']}")
        print(f"  next:       {verdict['next']}")
        if verdict["command"]:
            print(f"              {verdict['command']}")
        _print_alternatives(analysis["alternatives"])
        coupling = f" coupling={result.coupling:g}" if result.coupling else ""
        print(f"  weights:    mu={result.mu:g} gamma={result.gamma:g}{coupling} ({how})")
        if result.rules:
            choices = (
                f"{rule} {'at least ' if rule in result.unraced_rules else ''}{mu:g}"
                for rule, (mu, _) in result.rules.items()
            )
            print("  mu by rule:", ", ".join(choices))
        print(f"  cost:       {result.cost:.3f}, {state}")
        observed, model = analysis["counts"].values()
        print(
            f"  counts:     {model:,.0f} in the model, {observed:,} observed "
            f"({model / observed:.1%})"
        )
        if count := len(result.fluxes):
            label = "source:    " if count == 1 else f"{count} sources:".ljust(11)
            print(f"  {label} {analysis['source_share']:.1%} of the flux in the field")
        for row in quoted(analysis):
            value, ends = row.texts
            print(f"  {row.label}: {value}; 90% range {ends}, mostly from {row.widened_by}")
        unit = "arcsec" if analysis["pixel_arcsec"] else "pixels"
        if width := analysis[f"resolution_{unit}"]:
            print(f"  resolution: FWHM {width:.3g} {unit}")
        if errors := result.uncertainty:
            print(
                f"  p-value:    {errors.p_value:.3g} against no nebula, from {errors.nulls} nulls"
            )
        for region in analysis["regions"]:
            if region["p_value"]:
                print(f"  p-value:    {region['p_value']:.2g} for the excess in {region['name']}")
        if result.flags:
            print("  flags:     ", ", ".join(result.flags))
        if result.path:
            print("  image:     ", result.path)
            print("  picture:   ", result.path.with_name("image.png"))
            if any(each["place"] for each in analysis["findings"]):
                print("  findings:  ", result.path.with_name("findings.reg"))
    reports = {result.path.parents[1] / "report.html" for result in results.values() if result.path}
    for report in filter(Path.exists, reports):
        print("Read the report:", report)


def _print_alternatives(records: Sequence[Mapping[str, Any]]) -> None:
    from srtsearch.analysis.assumptions import changes_in_words

    for change in changes_in_words(records):
        print(f"  changed:    {change}")
    for each in records:
        is_told = each["status"] == "chosen" or (
            each["configured"] and each["status"] == "rejected"
        )
        if not is_told:
            score = (
                f" (deviance {each['excess']:+,.0f} ± {each['error']:,.0f})"
                if each["folds"]
                else ""
            )
            print(f"  {each['status'] + ':':<11} {each['key']}: {value_text(each['value'])}{score}")


def print_variations(rows: Sequence["Variation"]) -> None:
    names = ("nebula_flux", "source_flux", "minor_fwhm", "major_fwhm")
    table = []
    for row in rows:
        changes = (getattr(row, f"{name}_change") for name in names)
        texts = ("-" if change is None else f"{change:+.1%}" for change in changes)
        table.append(
            [row.band, row.name, f"{row.image_change:.1%}", f"{row.shape_change:.1%}", *texts]
        )
    print_table(
        ["band", "assumption", "image", "shape", *(name.replace("_", " ") for name in names)], table
    )


def print_counts(looks: Mapping[str, "QuickLook"]) -> None:
    """Counts per phase, as in the paper's Table 1, and the pulse's significance."""
    for band, look in looks.items():
        rows = [
            [f"{low:.4g}-{high:.4g}", {0: "OFF", 1: "ON"}.get(state, ""), *map(str, counts)]
            for (low, high), state, *counts in zip(
                look.phases, look.profile, *look.counts.values(), strict=True
            )
        ]
        totals = [str(counts.sum()) for counts in look.counts.values()]
        print(f"{band}:", f"pulse test {look.curve}" if len(rows) > 1 else "one phase")
        print_table(["phase", "", *look.counts], [*rows, ["all", "", *totals]])


def print_next_step(config: Path) -> None:
    print(f"Wrote {config}. Read it, then: srtsearch run {shlex.quote(str(config))}")


def print_comparison(rows: Sequence["Comparison"]) -> None:
    from srtsearch.report.style import SCORE_NAMES

    guided = any(row.coupling for row in rows)
    has_choices = any(row.choices for row in rows)
    print_table(
        [
            "band",
            "sweep",
            "method",
            "trials",
            "compute s",
            f"best {SCORE_NAMES[rows[0].score]}",
            "rule",
            "mu",
            "gamma",
            *["coupling"] * guided,
            "image difference",
            *["choices"] * has_choices,
        ],
        [
            [
                *(row.band, row.sweep, row.method, str(row.trials), f"{row.seconds:.1f}"),
                *(f"{row.best_score:.7g}", row.rule, f"{row.mu:g}", f"{row.gamma:g}"),
                *[f"{row.coupling:g}"] * guided,
                f"{row.image_difference:.2%}",
                *[choices_text(row.choices)] * has_choices,
            ]
            for row in rows
        ],
    )


def print_nodes(reports: Sequence["NodeReport"]) -> None:
    for node in reports:
        print(f"{node.name}: {node.cpus:g} CPU core(s), {node.gpus:g} GPU(s)")
        print(" ", ", ".join(f"{name} {has or 'missing'}" for name, has in node.versions.items()))
        for label, lines in (("ok", node.passed), ("PROBLEM", node.problems)):
            for line in lines:
                print(f"  {label}: {line}")
    if not any(node.gpus for node in reports):
        print("No GPU: trials will run on CPU cores.")


def print_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    """Plain columns that are never wrapped or cut, whatever the terminal's width."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    for row in (header, *rows):
        print("  ".join(map(str.ljust, row, widths)).rstrip())


def print_ui_hint(out: Path) -> None:
    if (out.expanduser() / "mlflow.db").exists():
        print("Browse the runs with: srtsearch ui --out", shlex.quote(str(out)))
