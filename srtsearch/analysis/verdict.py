"""Is the fit good, and what should the user do next?"""

from collections.abc import Mapping
from typing import Any

from srtsearch.readers.band import Band

# The flags that decide the verdict, gravest first, with the status and the headline that each
# gives.
HEADLINES = {
    "unconverged_fit": ("unreliable", "The fit did not converge, so do not use the image."),
    "unsteady_image": ("unreliable", "The image moved or flared, so a nebula may be false."),
    "unresolved_emission": ("unreliable", "No nebula is detected: the emission is unresolved."),
    "poor_fit": ("unreliable", "The fit is poor, so the image may be wrong."),
    "no_extended_emission": ("no_nebula", "The fit is good, and no extended emission is needed."),
}
# Then these, in order; any other follows them.
CAUTIONS = ("no_pulse", "psf_mismatch", "livetime_unknown", "exposure_mismatch", "counts_lost")
# With either of these, the image has no nebula to measure.
NO_NEBULA = {"no_extended_emission", "unresolved_emission"}
FOR_ERRORS = "Run `srtsearch uncertainty` on the sweep for error bars."


def by_gravity(flags: Mapping[str, str]) -> dict[str, str]:
    return {name: flags[name] for name in (*HEADLINES, *CAUTIONS, *flags) if name in flags}


def verdict(band: Band, flags: Mapping[str, str], has_pulse: bool, swept: bool) -> dict[str, Any]:
    """`flags` are in order of gravity."""
    status, summary, advice = (
        "good",
        "The fit is good.",
        FOR_ERRORS if swept else "Let `srtsearch run` choose the weights.",
    )
    if first := next(iter(flags), None):
        count = "a reason" if len(flags) == 1 else f"{len(flags)} reasons"
        status, summary = HEADLINES.get(
            first, ("caution", f"The model fits, with {count} for caution.")
        )
        advice = flags[first].rpartition(". ")[2]
    observation, remarks = band.observation, []
    if observation.sources and not has_pulse:
        remarks.append(
            "Without a pulse, a point source's flux cannot be told from a compact nebula's."
        )
    if observation.free_backgrounds:
        remarks.append(
            "A flat background cannot be told from flat emission: whatever fills the whole field "
            "evenly is counted as background."
        )
    return {"status": status, "summary": summary, "next": advice, "remarks": remarks}


def once_errors_are_known(record: Mapping[str, Any]) -> dict[str, Any]:
    done = {"next": "Read the report, with its error bars."}
    return {**record, **(done if record["next"] == FOR_ERRORS else {})}
