"""What makes a band's trials comparable: its data, its folds and its model."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from typing import Any

from pydantic import BaseModel

from srtsearch.config.recipe import REVISION
from srtsearch.config.schema import Config
from srtsearch.config.values import Data
from srtsearch.credentials import redacted
from srtsearch.solvers.smoothers import PAPER

HASHES = {"hashes": True}


def band_identity(config: Config, band: str, revision: int = REVISION) -> dict[str, Any]:
    """Dotted keys and their values, with files as hashes so that they may move.

    Keys at their defaults are left out: a later release may then add keys freely.
    """
    # Hashed first, because pydantic would wrap the error of a missing file.
    input_hashes(config, band)
    options: dict[str, Any] = {"mode": "json", "exclude_defaults": True, "context": HASHES}
    shared = {"source": True, "phases": True, "margin": True, "solver": True}
    settings = config.model_dump(include={**shared, "search": {"folds", "seed"}}, **options)
    if (smoothing := config.smoothing_at(revision)) != PAPER.name:
        settings["smoothing"] = smoothing
    detectors = config.detectors_of(band)
    # An effective area only scales the results.
    settings["detectors"] = {
        name: each.model_dump(exclude={"arf", "rmf"}, **options) for name, each in detectors.items()
    }
    if any(each.events for each in detectors.values()):
        reference = config.reference_events()
        events = config.events.model_copy(update={"field": config.event_field})
        settings["events"] = events.model_dump(**options)
        settings["events"]["reference"] = reference and f"sha256:{reference.sha256}"
        settings["energy"] = config.bands[band].model_dump(**options).get("energy")
    elif config.field:
        settings["field"] = config.field.model_dump(mode="json", exclude_unset=True)
    for keys in settings["detectors"].values() if revision == 1 else ():
        # That was the default then.
        if keys.get("livetime") == [1]:
            del keys["livetime"]
    if config.bands[band].energy and revision > 1:
        # It also chooses the planes of a cube.
        settings["energy"] = list(config.bands[band].energy or ())
    if config.search.label != config.search.method:
        settings["search.sampler"] = config.search.sampler
    if image := config.bands[band].guide_file:
        settings["the guide"] = f"sha256:{image.sha256}[{image.extension or ''}]"
    if guide := config.bands[band].guide_band:
        text = json.dumps(band_identity(config, guide, revision), sort_keys=True)
        settings |= {
            "guide": guide,
            "the guide": f"sha256:{hashlib.sha256(text.encode()).hexdigest()}",
        }
    # The order of the detectors decides which photons fall in which fold.
    return dict(flattened(settings)) | {"detectors": list(detectors)}


def input_hashes(config: Config, band: str) -> dict[str, str]:
    """The SHA-256 of each file or array that the band reads."""
    files = [*_data_in(config.detectors_of(band), "detectors"), *_data_in(config.events, "events")]
    files += _data_in(config.bands[band].guide, "guide")
    return {str(data.path or key): data.sha256 for key, data in files}


def flattened(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in settings.items():
        if isinstance(value, Mapping):
            yield from flattened(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _data_in(value: Any, key: str) -> Iterator[tuple[str, Data]]:
    if isinstance(value, Data):
        yield key, value
    elif isinstance(value, BaseModel | Mapping | tuple):
        children = enumerate(value) if isinstance(value, tuple) else dict(value).items()
        for name, child in children:
            yield from _data_in(child, f"{key}.{name}")


def resolved(config: Config) -> dict[str, Any]:
    """The settings with defaults, full paths and each band's own detectors filled in."""
    settings = config.model_dump(mode="json", exclude_none=True)
    settings["source"] = settings.get("source", "auto") or "none"
    for band, section in settings["bands"].items():
        section["detectors"] = {
            name: detector.model_dump(mode="json", exclude_none=True)
            for name, detector in config.detectors_of(band).items()
        }
    settings["tracking"]["uri"] = config.tracking.uri and redacted(config.tracking.uri)
    return settings
