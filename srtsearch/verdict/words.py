"""Puts findings into words: each one's message, and the verdict on them all."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from srtsearch.data.observation import Observation
from srtsearch.verdict.finding import Cause, Finding, Symptom

# From a position in the field to text that the user can paste.
Namer = Callable[[Sequence[float]], str]

HEADLINES = {
    "unconverged_fit": "The fit did not converge, so do not use the image.",
    "unsteady_image": "The image moved or flared, so a nebula may be false.",
    "unresolved_emission": "No nebula is detected: the emission is unresolved.",
    "poor_fit": "The fit is poor, so the image may be wrong.",
    "false_emission": "Much of the image is not the nebula's.",
    "no_extended_emission": "The fit is good, and no extended emission is needed.",
}
CAUSES = {
    Cause.STAR: "a star that is not fitted",
    Cause.GAP: "a gap or dead pixels",
    Cause.EDGE: "the edge of the field of view",
    Cause.HOT_PIXEL: "a hot pixel",
    Cause.STREAK: "a readout streak",
    Cause.PILE_UP: "pile-up",
    Cause.PSF: "the PSF",
    Cause.BACKGROUND: "the background",
    Cause.POINTING: "the pointing",
    Cause.SMOOTHING: "too much smoothing",
}
# What to do next with a good fit: a single one, a sweep's, and one that has its errors.
AFTER_FIT = "Let `srtsearch run` choose the weights."
AFTER_ERRORS = "Quote the ranges, and cite the method."
AFTER_SWEEP = (
    "Quote the ranges. `srtsearch uncertainty` sharpens them, and adds errors for each pixel."
)
CHOSEN_BY_EYE = (
    "A region that was drawn after looking at the image gets too small a p-value, as the eye has "
    "tried many. Draw it from another band or telescope, or multiply p by the number of places "
    "where such a feature would have caught your eye."
)


def message(symptom: Symptom, named: Namer) -> str:
    text = f"{symptom.evidence} {symptom.cure.text}"
    if symptom.place:
        return f"At {named(symptom.place[:2])}: {text[0].lower()}{text[1:]}"
    return text


def flags(findings: Sequence[Finding], named: Namer) -> dict[str, str]:
    """Return, by name, the message of the first finding that has that name."""
    messages = {}
    for name in dict.fromkeys(each.name for each in findings):
        first, *others = (each for each in findings if each.name == name)
        if others:
            more = f"{first.evidence} {len(others)} more of this kind: see analysis.json."
            first = replace(first, evidence=more)
        messages[name] = message(first, named)
    return messages


def verdict(
    findings: Sequence[Finding], remarks: Sequence[str], advice: str, named: Namer
) -> dict[str, Any]:
    """Sum up the findings, of which the gravest comes first. Without any, the `advice` holds."""
    status, summary = "good", "The fit is good."
    if findings:
        first = findings[0]
        count = "a reason" if len(findings) == 1 else f"{len(findings)} reasons"
        status, advice = first.gravity, first.cure.text
        summary = HEADLINES.get(first.name, f"The model fits, with {count} for caution.")
        if first.cause in CAUSES:
            where = f", at {named(first.place[:2])}" if first.place else ""
            summary += f" The likely cause is {CAUSES[first.cause]}{where}."
    return {
        "status": status,
        "summary": summary,
        "next": advice,
        "command": None,
        "remarks": list(remarks),
    }


def remarks(observation: Observation, has_pulse: bool) -> list[str]:
    """Return what holds for any such observation, and is no fault."""
    said = []
    if observation.sources and not has_pulse:
        said.append(
            "Without a pulse, a point source's flux cannot be told from a compact nebula's."
        )
    if observation.free_backgrounds:
        said.append(
            "A flat background cannot be told from flat emission: whatever fills the whole field "
            "evenly is counted as background."
        )
    return said
