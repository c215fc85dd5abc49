"""What a configuration was loaded from, so that a command can load it again."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from srtsearch.credentials import redacted


class Invocation(BaseModel):
    """A configuration's file, and the values that were set on top of it by dotted key."""

    config: str
    overrides: dict[str, Any]

    @classmethod
    def of(cls, path: Path, overrides: Mapping[str, Any]) -> "Invocation | None":
        """Return None if a value cannot be typed, as an array cannot, or holds a password."""
        try:
            plain = json.loads(json.dumps(dict(overrides), default=os.fspath))
        except TypeError:
            return None
        tracking = plain.get("tracking")
        uri = tracking.get("uri") if isinstance(tracking, dict) else plain.get("tracking.uri")
        if isinstance(uri, str) and redacted(uri) != uri:
            return None
        return cls(config=os.path.abspath(path), overrides=plain)
