"""`search.alternatives`: which keys may have them, and each band's settings under them."""

import hashlib
import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from math import prod
from pathlib import Path
from typing import Any

from srtsearch import limits
from srtsearch.config.identity import band_identity
from srtsearch.config.loading import revised
from srtsearch.config.recipe import VariantRecipe
from srtsearch.config.schema import Config
from srtsearch.config.values import as_json
from srtsearch.errors import InputError
from srtsearch.search.trial import CONFIGURED
from srtsearch.text import choices_text

OF_THE_MODEL = ("source", "margin", "smoothing", "solver")
OF_A_DETECTOR = ("psf", "response", "livetime", "exposure", "background", "axis", "streak")
OF_THE_PHOTONS = {"events", "field", "phases", "energy", "counts", "mask"}
OTHER_PHOTONS = "changes the photons that are scored, so the scores would not compare"

Keys = tuple[str, ...]


@dataclass(frozen=True, eq=False)
class BandAlternatives:
    """What one band's search chooses among. Without alternatives, all of it is empty.

    Attributes:
        values: Each key's values for JSON: the configured one, then those that differ from it.
        recipes, configs: Those of each variant by its name, the configured one first.
    """

    values: dict[str, list[Any]]
    recipes: dict[str, VariantRecipe]
    configs: dict[str, Config]


def alternatives_of(config: Config, band: str) -> BandAlternatives:
    if not config.search.alternatives:
        return BandAlternatives({}, {}, {})
    paths = {key: list(_paths(config, band, key)) for key in config.search.alternatives}
    # What the first place holds is only for show: the configured value is never set again.
    values = {
        key: [_configured(config, paths[key]), *_distinct(config, band, key, paths[key])]
        for key in paths
    }
    if (count := prod(map(len, values.values()))) > limits.VARIANTS:
        raise InputError(
            f"search.alternatives: {count} combinations are more than the limit, {limits.VARIANTS}"
        )
    recipes, configs, own_name = {}, {}, _name(config, band)
    for places in product(*(range(len(each)) for each in values.values())):
        chosen = {key: values[key][at] for key, at in zip(values, places, strict=True) if at}
        variant = _varied(config, chosen, paths)
        name = _name(variant, band)
        name = CONFIGURED if name == own_name else name
        # Keys that overlap can give one model twice.
        if name not in recipes:
            configs[name] = variant
            recipes[name] = VariantRecipe(
                places=places, solver=variant.solver, smoothing=variant.smoothing
            )
    return BandAlternatives(as_json(values), recipes, configs)


def files_of(config: Config) -> set[Path]:
    """Return the files that a configuration and its alternatives name, without opening any."""
    for band, (key, values) in product(config.bands, config.search.alternatives.items()):
        paths = {key: list(_paths(config, band, key))}
        for value in values:
            # A variant adds its files to those of its origin.
            _varied(config, {key: value}, paths)
    return {data.path for data in config.origin.files.values() if data.path}


def _name(config: Config, band: str) -> str:
    """Name a variant by its model, so that it keeps its trials when the lists are edited."""
    identity = band_identity(config, band)
    model = {key: value for key, value in identity.items() if not key.startswith("search.")}
    text = json.dumps(model, sort_keys=True)
    return f"v{hashlib.sha256(text.encode()).hexdigest()[:10]}"


def _distinct(config: Config, band: str, key: str, paths: list[Keys]) -> list[Any]:
    """Return the key's alternatives that give this band a model of their own."""
    names, values = {_name(config, band)}, []
    for value in config.search.alternatives[key]:
        name = _name(_varied(config, {key: value}, {key: paths}), band)
        if name not in names:
            names.add(name)
            values.append(value)
    return values


def _varied(config: Config, chosen: Mapping[str, Any], paths: Mapping[str, list[Keys]]) -> Config:
    changes = {path: value for key, value in chosen.items() for path in paths[key]}
    return revised(config, changes, f"search.alternatives: with {choices_text(as_json(chosen))}")


def _paths(config: Config, band: str, key: str) -> Iterator[Keys]:
    """Yield the places in the settings that a key stands for in this band."""
    keys = tuple(key.split("."))
    if keys[0] in OF_THE_MODEL:
        yield keys
        return
    own_band = band
    if keys[0] == "bands" and len(keys) > 2:
        own_band, keys = keys[1], keys[2:]
        _check_name(key, own_band, "bands", list(config.bands))
    if keys[0] != "detectors" or len(keys) < 3 or keys[2] not in OF_A_DETECTOR:
        raise InputError(f"search.alternatives: {key} {_refusal(keys)}")
    _, wanted, *rest = keys
    _check_name(key, wanted, "detectors", [*config.detectors, "*"])
    for name in config.detectors_of(band):
        if own_band == band and wanted in ("*", name):
            yield (*detector_path(config, band, name, rest[0]), *rest[1:])


def detector_path(config: Config, band: str, name: str, key: str) -> Keys:
    """Return the place in the settings from which this band takes a detector's key."""
    overrides = config.bands[band].detectors or {}
    is_overridden = name in overrides and key in overrides[name].model_fields_set
    return (*(("bands", band) if is_overridden else ()), "detectors", name, key)


def _check_name(key: str, name: str, kind: str, known: Sequence[str]) -> None:
    if name not in known:
        raise InputError(
            f"search.alternatives: in {key}, {name!r} is not one of the {kind} ({', '.join(known)})"
        )


def _refusal(keys: Keys) -> str:
    own = keys[2] if keys[0] == "detectors" and len(keys) > 2 else keys[0]
    if own in OF_THE_PHOTONS:
        return f"{OTHER_PHOTONS}; sweep each of its values under a --name of its own"
    return (
        f"is no assumption of the model; use {', '.join(OF_THE_MODEL)}, or a detector's "
        f"{', '.join(OF_A_DETECTOR)}, as in detectors.*.psf"
    )


def _configured(config: Config, paths: Sequence[Keys]) -> Any:
    """Return the value as the user wrote it; by detector, if those differ."""
    values = {}
    for path in paths:
        value = looked_up(config.origin.settings, path)
        if value is None:
            value = looked_up(config.model_dump(mode="json", exclude={"search"}), path)
        owner = path[path.index("detectors") + 1] if "detectors" in path else ""
        values[owner] = "auto" if value is None and path == ("source",) else as_json(value)
    first = next(iter(values.values()), None)
    return first if all(each == first for each in values.values()) else values


def looked_up(settings: Any, path: Keys) -> Any:
    for key in path:
        settings = settings.get(key) if isinstance(settings, Mapping) else None
    return settings
