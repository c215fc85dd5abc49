"""The names, parameters, metrics and descriptions that MLflow's UI shows."""

import json
import re
from collections.abc import Mapping
from typing import Any

from srtsearch.search.trial import Pair, Trial
from srtsearch.store.folder import Manifest
from srtsearch.text import choices_text, value_text

# Under MLflow's limit for a tag's value. The artifact sweep.json holds everything.
LONGEST_TAG = 5000
LONGEST_NAME = 240


def run_name(sweep: str, band: str, selection: Mapping[str, Any] | None = None) -> str:
    """The name is all that the UI's list shows by default, so it carries the answer."""
    answer = f": μ={selection['mu']:.3g} γ={selection['gamma']:.3g}" if selection else ""
    coupling = (selection or {}).get("coupling")
    return f"{sweep} / {band}{answer}" + (f" coupling={coupling:.3g}" if coupling else "")


def sweep_tags(manifest: Manifest, sweep: str, band: str) -> dict[str, str]:
    kind = "comparison" if manifest.kind == "comparison" else "sweep"
    return {"kind": kind, "sweep": sweep, "band": band}


def sweep_params(manifest: Manifest, band: str) -> dict[str, Any]:
    """Only what cannot change when the sweep is extended: MLflow's parameters are final."""
    record = manifest.bands[band]
    return {
        "method": manifest.kind,
        "band": band,
        **{
            key: record.identity[key]
            for key in ("guide", "search.sampler")
            if key in record.identity
        },
        "detectors": ", ".join(record.identity["detectors"])[:LONGEST_TAG],
        "folds": record.recipe["search"]["folds"],
        "seed": record.recipe["search"]["seed"],
        "solver": record.recipe["solver"],
        "smoothing": record.recipe["smoothing"],
    }


def trial_tags(trial: Trial) -> dict[str, str]:
    return {"kind": "trial", "worker": trial.worker, "device": trial.device}


def trial_name(trial: Trial, recipe: Mapping[str, Any]) -> str:
    changes = choices_text(_values(trial, recipe, changed_only=True))
    return f"{trial.pair} fold={trial.fold} {changes}".strip()[:LONGEST_NAME]


def trial_params(trial: Trial, recipe: Mapping[str, Any]) -> dict[str, Any]:
    """With alternatives, each of their keys is a parameter, so that the UI can group by it."""
    params: dict[str, Any] = {**trial.pair.named, "fold": trial.fold}
    if trial.variant or recipe.get("variants"):
        params["variant"] = trial.variant or "configured"
    for key, value in _values(trial, recipe).items():
        # MLflow takes few signs in a name.
        name = re.sub(r"[^\w. -]", "_", key.replace("*", "all"))[:LONGEST_NAME]
        params[name] = value_text(value)[:LONGEST_TAG]
    return params


def _values(trial: Trial, recipe: Mapping[str, Any], changed_only: bool = False) -> dict[str, Any]:
    """Return the values of a trial's variant; none if a later run has dropped that."""
    places = recipe.get("variants", {}).get(trial.variant, {}).get("places", ())
    listed = zip(recipe.get("values", {}).items(), places, strict=False)
    return {key: values[place] for (key, values), place in listed if place or not changed_only}


def trial_metrics(trial: Trial) -> dict[str, float]:
    names = ("rmse", "deviance", "cost", "seconds", "passes", "converged")
    return {name: getattr(trial, name) for name in names}


def _weights(selection: Mapping[str, Any]) -> dict[str, float]:
    """A guided band's coupling is given even if it is 0, to replace an earlier one."""
    pair = Pair.of(selection)
    return pair._asdict() if "unguided" in selection else pair.named


def _chosen_point(selection: Mapping[str, Any]) -> Mapping[str, Any]:
    return next(point for point in selection["curve"] if point["mu"] == selection["mu"])


def result_metrics(selection: Mapping[str, Any]) -> dict[str, float]:
    chosen = _chosen_point(selection)
    score = selection["score"]
    return {
        **{f"selected_{name}": weight for name, weight in _weights(selection).items()},
        f"selected_{score}": selection[score],
        **{f"selected_{score}_fold_{fold}": each for fold, each in enumerate(chosen["folds"])},
    }


def result_tags(selection: Mapping[str, Any], inputs: Mapping[str, str]) -> dict[str, str]:
    return {
        "selected": str(Pair.of(selection)),
        "rule": selection["rule"],
        "choices": choices_text(selection.get("choices", {}))[:LONGEST_TAG] or "none",
        "flags": ", ".join(selection["flags"]) or "none",
        "srtsearch.input_sha256": json.dumps(sorted(inputs.values()))[:LONGEST_TAG],
        "mlflow.note.content": _description(selection)[:LONGEST_TAG],
    }


def _description(selection: Mapping[str, Any]) -> str:
    """Markdown. It holds no user's text but warnings, whose markup is escaped."""
    chosen = _chosen_point(selection)
    bounds = dict.fromkeys(selection.get("unraced_rules", ()), "at least ")
    rules = ", ".join(
        f"{rule} {bounds.get(rule, '')}{pair['mu']:.3g}"
        for rule, pair in selection["rules"].items()
    )
    paragraphs = [
        f"**Selected: μ = {selection['mu']:.3g}, γ = {selection['gamma']:.3g}** by the rule "
        f"{selection['rule']}. The image is in the **Artifacts** tab: `image.png`, `result.fits`, "
        "`report.html`.",
        f"{selection['score'].upper()} per fold: {', '.join(f'{x:.6g}' for x in chosen['folds'])} "
        f"(mean {selection[selection['score']]:.6g}). μ by rule: {rules}.",
        *(f"**Warning:** {_escaped(warning)}" for warning in selection["warnings"]),
    ]
    return "\n\n".join(paragraphs)


def _escaped(text: str) -> str:
    return "".join(f"&#{ord(char)};" if char in "<>&[]*_`\\!" else char for char in text)
