"""Writing configurations for people to read and edit."""

import os
from pathlib import Path
from typing import Any

import yaml

from srtsearch.errors import InputError


def new_config_path(given: str | os.PathLike[str]) -> Path:
    path = Path(given).expanduser()
    if path.exists():
        raise InputError(f"{path}: exists already; remove it, or choose another --output")
    return path


def relative(file: Path, config: Path) -> str:
    """A file's name as the configuration should give it."""
    name = os.path.relpath(file.parent.resolve() / file.name, config.parent.resolve())
    # A bare name could be read as a number, a keyword or a home folder.
    return name if "." in name[1:] and not name.startswith("~") else f"./{name}"


def inline(value: Any) -> str:
    """A value as YAML on one line, quoted where it must be."""
    text = yaml.safe_dump(
        [value], default_flow_style=True, width=10**9, allow_unicode=True, sort_keys=False
    )
    return text.strip()[1:-1]


def commented(line: str, comment: str) -> str:
    return f"{line:<44} # {comment}"
