"""Making a folder's manifest, and refusing one that would mix different sweeps."""

import platform
import uuid
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from importlib import metadata
from typing import Any

from srtsearch import __version__
from srtsearch.credentials import redacted
from srtsearch.errors import InputError
from srtsearch.inputs.config import Config
from srtsearch.inputs.identity import band_identity, input_hashes
from srtsearch.inputs.recipe import Recipe
from srtsearch.outputs.folder import BandRecord, Manifest, SweepFolder


def earlier_manifest(folder: SweepFolder, kind: str) -> Manifest | None:
    """What the folder holds already, which must be of the same kind."""
    if not folder.manifest_path.exists():
        if any(folder.path.glob("*/trials.csv")):
            raise InputError(f"{folder.path}: has trials but no sweep.json; choose another --name")
        return None
    earlier = folder.manifest()
    if earlier.kind != kind:
        raise InputError(
            f"{folder.path}: the method changed from {earlier.kind} to {kind}; "
            "choose another --name"
        )
    return earlier


def check_unchanged(folder: SweepFolder, earlier: Manifest, config: Config, band: str) -> None:
    """Stored trials only count for the data, folds and model that they were run with."""
    if band not in earlier.bands:
        return
    old, new = earlier.bands[band].identity, band_identity(config, band)
    changes = [
        _change(key, old.get(key, "the default"), new.get(key, "the default"))
        for key in sorted(old.keys() | new.keys())
        if old.get(key) != new.get(key)
    ]
    if changes:
        more = f" and {len(changes) - 3} more" if len(changes) > 3 else ""
        raise InputError(
            f"{folder.path}: band {band} was swept with other data, folds or model: "
            f"{'; '.join(changes[:3])}{more}. Undo the change, or choose another --name"
        )


def new_manifest(
    kind: str, config: Config, notes: Mapping[str, Sequence[str]], earlier: Manifest | None
) -> Manifest:
    """For the bands that `notes` names. The records of other bands are kept."""
    records = {
        band: BandRecord(
            identity=band_identity(config, band),
            inputs=input_hashes(config, band),
            notes=list(notes[band]),
            recipe=config.model_dump(mode="json", include=set(Recipe.model_fields)),
        )
        for band in notes
    }
    return Manifest(
        id=earlier.id if earlier else uuid.uuid4().hex,
        kind=kind,
        created=earlier.created if earlier else datetime.now(UTC).isoformat(timespec="seconds"),
        config=_resolved(config),
        bands=(earlier.bands if earlier else {}) | records,
        versions=_versions(),
    )


def _change(key: str, old: Any, new: Any) -> str:
    if "sha256:" in f"{old}{new}":
        return f"the content of {key} changed"
    return f"{key} changed" + (f" from {old} to {new}" if len(f"{old}{new}") < 60 else "")


def _resolved(config: Config) -> dict[str, Any]:
    """The settings with defaults, full paths and each band's own detectors filled in."""
    settings = config.model_dump(mode="json", exclude_none=True)
    settings["source"] = settings.get("source", "auto") or "none"
    for band, section in settings["bands"].items():
        section["detectors"] = {
            name: detector.model_dump(mode="json", exclude_none=True)
            for name, detector in config.detectors_of(band).items()
        }
    settings["tracking"] = {"uri": config.tracking.uri and redacted(config.tracking.uri)}
    return settings


def _versions() -> dict[str, str]:
    versions = {"srtsearch": __version__, "python": platform.python_version()}
    for name in ("numpy", "scipy", "astropy", "ray", "optuna", "mlflow"):
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions
