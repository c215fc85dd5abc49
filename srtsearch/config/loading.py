"""From a file or mapping, with overrides, to a validated `Config`."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

from pydantic import ValidationError

from srtsearch.config.datasets import Dataset, settings_of, with_datasets_read
from srtsearch.config.detectors import long_psf
from srtsearch.config.invocation import Invocation
from srtsearch.config.quantities import without_units
from srtsearch.config.schema import ComputeConfig, Config, Origin
from srtsearch.config.yaml_text import parse_yaml
from srtsearch.disk import resolved
from srtsearch.errors import InputError
from srtsearch.text import describe, read_text

PathLike: TypeAlias = str | os.PathLike[str]
ConfigLike: TypeAlias = PathLike | Mapping[str, Any] | Dataset
Bands: TypeAlias = str | Sequence[str] | None
Overrides: TypeAlias = Mapping[str, Any] | None


def with_options(overrides: Overrides, options: Mapping[str, Any]) -> dict[str, Any]:
    """The overrides, plus the keys that named arguments stand for."""
    return {**(overrides or {}), **{k: value for k, value in options.items() if value is not None}}


def load_config(given: ConfigLike, overrides: Mapping[str, Any] | None = None) -> Config:
    """`overrides` maps dotted keys, such as `search.folds`, to values."""
    if isinstance(given, str | os.PathLike):
        path = Path(given).expanduser()
        return load_text(read_text(path), path, overrides)
    settings = given if isinstance(given, Mapping) else settings_of(given)
    plain = without_units(with_datasets_read(settings))
    return _validated(plain, overrides, None)


def load_text(text: str, path: Path, overrides: Mapping[str, Any] | None = None) -> Config:
    """The configuration that a file with this text would be."""
    settings = parse_yaml(text, str(path))
    if not isinstance(settings, dict):
        raise InputError(f"{path}: expected keys such as 'detectors', got {describe(settings)}")
    settings.setdefault("name", path.stem.lstrip("."))
    return _validated(settings, overrides, path)


def _validated(settings: dict[str, Any], overrides: Overrides, path: Path | None) -> Config:
    changes = without_units(overrides or {})
    for key, value in changes.items():
        settings = with_value(settings, path_of(key), value, key)
    if path is None:
        return _checked(Origin(settings, Path.cwd(), {}), "configuration")
    origin = Origin(settings, resolved(path.parent), {}, Invocation.of(path, changes))
    return _checked(origin, str(path))


def compute_in(overrides: Mapping[str, Any]) -> ComputeConfig:
    """Return the `compute` settings that these overrides make on their own."""
    settings: dict[str, Any] = {}
    for key, value in overrides.items():
        if path_of(key)[0] == "compute":
            settings = with_value(settings, path_of(key), value, key)
    try:
        return ComputeConfig.model_validate(settings.get("compute"))
    except ValidationError as error:
        raise InputError(f"compute: {one_line(error)}") from None


def revised(config: Config, changes: Mapping[tuple[str, ...], Any], label: str) -> Config:
    """Return the configuration with other values at these paths. `label` leads any error."""
    settings = config.origin.settings
    try:
        for path, value in changes.items():
            settings = with_value(settings, path, value, ".".join(path))
    except InputError as error:
        raise InputError(f"{label}: {error}") from None
    return _checked(config.origin._replace(settings=settings), label)


def _checked(origin: Origin, label: str) -> Config:
    try:
        return Config.of(origin)
    except ValidationError as error:
        raise InputError(f"{label}: {one_line(error)}") from None


def path_of(key: str) -> tuple[str, ...]:
    """Split a dotted key. The keys within `search.alternatives` have dots of their own."""
    return tuple(key.split(".", 2 if key.startswith("search.alternatives.") else -1))


def parse_assignments(assignments: Sequence[str]) -> dict[str, Any]:
    """The overrides that `--set KEY=VALUE` options stand for. Values are YAML."""
    overrides = {}
    for assignment in assignments:
        key, equals, value = assignment.partition("=")
        if not equals or not key.strip():
            got = describe(assignment)
            raise InputError(f"--set takes KEY=VALUE, such as search.folds=3, got {got}")
        overrides[key.strip()] = parse_yaml(value, f"--set {key}")
    return overrides


def chosen_bands(available: Sequence[str], wanted: str | Sequence[str] | None) -> list[str]:
    names = [wanted] if isinstance(wanted, str) else list(dict.fromkeys(wanted or available))
    for name in names:
        if name not in available:
            raise InputError(f"there is no band {name!r}; choose from {', '.join(available)}")
    return names


def one_line(error: ValidationError) -> str:
    """The first problem, with the key that has it."""
    problem = error.errors()[0]
    names = [part for part in problem["loc"] if isinstance(part, str) and part != "[key]"]
    key = ".".join(
        name if name.isprintable() and len(name) < 60 else describe(name) for name in names
    )
    message = problem["msg"].removeprefix("Value error, ").removeprefix("Input ")
    if problem["type"] == "missing":
        message = "is required" if isinstance(problem["loc"][-1], str) else "needs two numbers"
    elif problem["type"] == "too_short":
        message = "cannot be empty"
    elif problem["type"] == "too_long":
        message = f"may have {problem['ctx']['max_length']} values at most"
    elif problem["type"] != "value_error":
        message = message.replace("a valid dictionary", "a mapping")
        message += f", got {describe(problem['input'])}"
    return f"{key}: {message}" if key else message


def with_value(settings: Any, path: Sequence[str], value: Any, key: str) -> Any:
    """A copy with one value replaced. Copying keeps the change out of YAML aliases."""
    if not path:
        return value
    parent = key.removesuffix(".".join(path)).removesuffix(".")
    if settings is not None and parent.endswith(".psf"):
        settings = long_psf(settings)
    is_name = isinstance(settings, str | os.PathLike)
    if is_name and (parent == "events.ephemeris" or key.endswith(".background.scale")):
        settings = {"file": settings}
    if settings is not None and not isinstance(settings, Mapping):
        raise InputError(f"cannot set {key}: {parent} is {describe(settings)}; set it as a whole")
    settings = dict(settings or {})
    return settings | {path[0]: with_value(settings.get(path[0]), path[1:], value, key)}
