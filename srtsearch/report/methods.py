"""A paragraph on the method as it was run, for a paper, with its references."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from srtsearch.analysis.assumptions import changes_in_words
from srtsearch.analysis.shape import NAMES
from srtsearch.analysis.significance import DETECTED, is_least
from srtsearch.search.choice import CLEARLY
from srtsearch.search.samplers import DEFAULT_SAMPLER, SAMPLERS
from srtsearch.solvers.smoothers import SMOOTHERS
from srtsearch.store.folder import Manifest
from srtsearch.verdict.finding import WITHOUT_NEBULA
from srtsearch.version import __version__

# By how the text cites them.
REFERENCES = {
    "Akiba et al. 2019": "Akiba, T., Sano, S., Yanase, T., Ohta, T., & Koyama, M. 2019, "
    "arXiv:1907.10902",
    "Liaw et al. 2018": "Liaw, R., Liang, E., Nishihara, R., et al. 2018, arXiv:1807.05118",
    "Morii et al. 2024": "Morii, M., Maeda, Y., Awaki, H., et al. 2024, arXiv:2401.08278",
    "Stein et al. 2015": "Stein, N. M., van Dyk, D. A., Kashyap, V. L., & Siemiginowska, A. 2015, "
    "ApJ, 813, 66",
}
RULES = {
    "one-se": "the smoothest image within one standard error of the best",
    "one-sd": "the smoothest image within one standard deviation of the best",
    "paired-se": "the smoothest image within one paired standard error of the best",
    "min": "the image with the best score",
}
SCORES = {"rmse": "root-mean-square error", "deviance": "Poisson deviance"}

Record = Mapping[str, Any]


def paragraph(manifest: Manifest, band: str, selection: Record, analysis: Record) -> str:
    recipe = manifest.bands[band].recipe
    sentences = [
        f"We deconvolved the counts with srtsearch {__version__}, which "
        "implements the penalised Poisson likelihood of Morii et al. (2024).",
        _model(recipe, analysis),
        *_calibration(analysis.get("calibration") or {}),
        *_search(manifest.kind, recipe["search"], selection),
        *_guide(recipe, selection),
        *_alternatives(analysis.get("alternatives", ())),
        *_ranges(analysis),
        *_derived(analysis),
        *_errors(analysis),
    ]
    if WITHOUT_NEBULA & set(selection["flags"]):
        sentences.append("No extended emission was detected.")
    return " ".join(sentences)


def references(text: str) -> list[str]:
    plain = re.sub(r"[()]", "", text)
    return [reference for citation, reference in REFERENCES.items() if citation in plain]


def _model(recipe: Record, analysis: Record) -> str:
    fluxes = [each["flux"] for each in analysis["pulse"]]
    text = f"The model was extended emission under {SMOOTHERS[recipe['smoothing']].description}"
    if fluxes:
        text += ", and " + (
            "a point source" if len(fluxes) == 1 else f"{len(fluxes)} point sources"
        )
    if fluxes and len(fluxes[0]) > 1:
        text += f", fitted to {len(fluxes[0])} pulse phases at once"
    return f"{text}."


def _calibration(record: Record) -> list[str]:
    detectors = record.get("detectors", {})
    tests = {
        "The PSF{} was measured from the pulsed photons.": lambda each: each["psf"] == "pulsed",
        "The PSF{} was analytic.": lambda each: each["psf"] in ("mission", "formula"),
        "The PSF{} was refined on the point sources.": lambda each: each["refined"],
        "The background{} was taken as flat, and fitted.": lambda each: (
            each["background_found"] and not _is_scaled_map(each)
        ),
        "Its level{} was that of the sky around the field.": lambda each: (
            (each.get("background_level") or {}).get("sky") == "around the field"
        ),
        "The background{} was a map, whose scale was fitted.": _is_scaled_map,
        "The readout streak{} was fitted as background.": lambda each: each.get("streak"),
    }
    sentences = []
    for sentence, holds in tests.items():
        if names := [name for name, each in detectors.items() if holds(each)]:
            whose = "" if len(names) == len(detectors) else f" of {', '.join(names)}"
            sentences.append(sentence.format(whose))
    return sentences


def _is_scaled_map(detector: Record) -> bool:
    return (detector.get("background_level") or {}).get("kind") == "scale"


def _search(kind: str, search: Record, selection: Record) -> list[str]:
    how = "on a logarithmic grid"
    if kind == "bayes":
        sampler = SAMPLERS[search.get("sampler", DEFAULT_SAMPLER)].description
        how = f"by the {sampler} sampler of Optuna (Akiba et al. 2019)"
    dropped = ", dropping those that could no longer be chosen" if "dropped" in selection else ""
    return [
        f"The weights were scored by the {SCORES[selection['score']]} in {search['folds']}-fold "
        "cross-validation over the photons.",
        f"Candidates were proposed {how} and run with Ray Tune (Liaw et al. 2018){dropped}.",
        f"We took {RULES[selection['rule']]}, which has a smoothness weight of "
        f"μ = {selection['mu']:.3g} and a flux weight of γ = {selection['gamma']:.3g}.",
    ]


def _guide(recipe: Record, selection: Record) -> list[str]:
    if not selection.get("coupling"):
        return []
    guide = f"the image of band {recipe['guide']}" if recipe["guide"] else "an independent image"
    coupling = f"a cross-validated coupling of {selection['coupling']:g}"
    return [f"The smoothing favoured the structure of {guide}, with {coupling}."]


def _alternatives(records: Sequence[Record]) -> list[str]:
    if not records:
        return []
    keys = ", ".join(dict.fromkeys(each["key"] for each in records))
    changes = "; ".join(changes_in_words(records))
    return [
        f"Alternatives to the settings {keys} were scored on the same folds, and a setting was "
        f"changed only for a gain of {CLEARLY} paired standard errors.",
        f"As a result, {changes}." if changes else "None was changed.",
    ]


def _ranges(analysis: Record) -> list[str]:
    if "ranges" not in analysis:
        return []
    causes = ["photon noise", "the bias of smoothing"]
    if analysis["sources"]:
        causes.append("the sources' steady light that the nebula could hold")
    detectors = analysis["calibration"].get("detectors", {}).values()
    if any(each["background_found"] for each in detectors):
        causes.append("the level of the fitted background")
    if any(each["psf"] == "pulsed" for each in detectors):
        causes.append("the PSF's wings beyond the field")
    if any(each["status"] == "allowed" for each in analysis["alternatives"]):
        causes.append("the alternatives that were not rejected")
    return [f"The 90% ranges allow for {', '.join(causes[:-1])} and {causes[-1]}."]


def _derived(analysis: Record) -> list[str]:
    sentences = []
    if physical := analysis.get("physical"):
        sentences.append(
            f"Physical fluxes are as observed, for a photon index of {physical['index']:g}."
        )
    if shape := analysis.get("shape"):
        sentences.append(
            f"An elliptical {NAMES[shape['model']]} was fitted through the same response, by the "
            "Poisson likelihood."
        )
    if analysis.get("upper_limit"):
        sentences.append(
            "The upper limit is the highest flux at which a round Gaussian at the target raises "
            f"the deviance by {DETECTED**2:g}, over sizes from the PSF's to half the field's."
        )
    return sentences


def _errors(analysis: Record) -> list[str]:
    if not (errors := analysis.get("uncertainty")):
        return []
    relation = "≤" if is_least(errors["p_value"], errors["nulls"]) else "="
    sentences = [
        f"Standard errors are the scatter of {errors['resamples']} refits to counts drawn from the "
        "fitted model, and leave out the bias of smoothing.",
        f"Against point sources and background alone, {errors['nulls']} simulated observations "
        f"give p {relation} {errors['p_value']:.2g}.",
    ]
    if any(each.get("p_value") for each in analysis.get("regions", ())):
        sentences.append(
            "Each region's excess was tested against the image with that region smoothly filled "
            "in, allowing for errors of the PSF and the filling (cf. Stein et al. 2015)."
        )
    return sentences
