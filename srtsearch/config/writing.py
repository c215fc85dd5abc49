"""Writing configurations for people to read and edit."""

import copy
import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import reduce
from operator import getitem
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import yaml

from srtsearch.config.loading import path_of, with_value
from srtsearch.config.quantities import without_units
from srtsearch.config.values import Data
from srtsearch.disk import resolved
from srtsearch.errors import InputError
from srtsearch.text import describe


def new_config_path(given: str | os.PathLike[str]) -> Path:
    path = Path(given).expanduser()
    if path.exists():
        raise InputError(f"{path}: exists already; remove it, or choose another --output")
    return path


def relative(file: Path, config: Path) -> str:
    """A file's name as the configuration should give it."""
    name = os.path.relpath(resolved(file.parent) / file.name, resolved(config.parent))
    # A bare name could be read as a number, a keyword or a home folder.
    return name if "." in name[1:] and not name.startswith("~") else f"./{name}"


def data_name(data: Data, config: Path) -> str:
    assert data.path
    return relative(data.path, config) + (f"[{data.extension}]" if data.extension else "")


def inline(value: Any) -> str:
    """A value as YAML on one line, quoted where it must be."""
    text = yaml.safe_dump(
        [value], default_flow_style=True, width=10**9, allow_unicode=True, sort_keys=False
    )
    return text.strip()[1:-1]


def commented(line: str, comment: str) -> str:
    return f"{line:<44} # {comment}"


Keys: TypeAlias = tuple[str, ...]


@dataclass
class Draft:
    """Settings with a comment beside some keys, and lines to uncomment below some sections."""

    path: Path
    settings: dict[str, Any] = field(default_factory=dict)
    comments: dict[Keys, str] = field(default_factory=dict)
    hints: dict[Keys, str] = field(default_factory=dict)

    def set(self, keys: Keys, value: Any, comment: str = "") -> None:
        section = self.settings
        for key in keys[:-1]:
            section = section.setdefault(key, {})
        section[keys[-1]] = value
        self.comments[keys] = comment

    def get(self, keys: Keys) -> Any:
        return reduce(getitem, keys, self.settings)

    def changed(self, overrides: Mapping[str, Any]) -> "Draft":
        """With the user's values for dotted keys, which lose our comments."""
        settings, comments = self.settings, dict(self.comments)
        for dotted, value in without_units(overrides).items():
            keys = path_of(dotted)
            settings = with_value(settings, keys, self._plain(value, dotted), dotted)
            comments = {own: "" if own[: len(keys)] == keys else c for own, c in comments.items()}
        return Draft(self.path, copy.deepcopy(settings), comments, self.hints)

    def text(self) -> str:
        return "".join(f"{line}\n" for line in self._lines((), self.settings))

    def _lines(self, above: Keys, section: Mapping[str, Any]) -> Iterator[str]:
        indent = "  " * len(above)
        for key, value in section.items():
            keys = (*above, key)
            # A mapping gets lines of its own if its keys were set one by one.
            is_section = any(own[: len(keys)] == keys != own for own in self.comments)
            if is_section and isinstance(value, Mapping) and value:
                yield f"{indent}{inline(key)}:"
                yield from self._lines(keys, value)
            else:
                line, comment = f"{indent}{inline(key)}: {inline(value)}", self.comments.get(keys)
                yield commented(line, comment) if comment else line
        for keys, hint in self.hints.items():
            if keys[:-1] == above and keys[-1] not in section:
                example, _, comment = hint.partition(" # ")
                yield commented(f"{indent}# {keys[-1]}: {example}", comment)

    def _plain(self, value: Any, key: str) -> Any:
        """As YAML can write it."""
        if isinstance(value, np.generic) or (isinstance(value, np.ndarray) and value.ndim < 2):
            value = value.tolist()
        if isinstance(value, Mapping):
            return {str(name): self._plain(each, key) for name, each in value.items()}
        if isinstance(value, list | tuple):
            return [self._plain(each, key) for each in value]
        if isinstance(value, os.PathLike):
            return relative(Path(value), self.path)
        if isinstance(value, str) and re.fullmatch(
            r"true|false|-?(0|[1-9]\d{0,14})(\.\d+)?", value
        ):
            # It needs no quotes, unless digits would be lost.
            typed = yaml.safe_load(value)
            return typed if inline(typed) == value else value
        if not isinstance(value, str | int | float | None):
            raise InputError(f"{key}: {describe(value)} cannot be written in a configuration")
        return value
