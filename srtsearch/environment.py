"""Settings of the process as a whole."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

# A threshold for the garbage collector. At its default it takes a quarter of the import time.
RARE_COLLECTIONS = 200_000


@contextmanager
def variables(values: Mapping[str, str]) -> Iterator[None]:
    """Set the variables for this process and its children, and restore them afterwards."""
    before = {name: os.environ.get(name) for name in values}
    os.environ.update(values)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value
