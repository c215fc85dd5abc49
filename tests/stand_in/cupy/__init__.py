"""NumPy in CuPy's place, to run what surrounds a GPU. A JSON file says how the card behaves."""

import json
import os
import time
from pathlib import Path
from types import SimpleNamespace

import numpy

__version__ = "stand-in"
FOLDER = Path(os.environ["STAND_IN_GPU"])
card = json.loads((FOLDER / "card.json").read_text())
share = 1.0
asnumpy = numpy.asarray


def _set_limit(fraction):
    global share
    share = fraction
    with (FOLDER / "shares").open("a") as record:
        print(fraction, file=record)


def get_default_memory_pool():
    return SimpleNamespace(set_limit=_set_limit)


def launch():
    if card.get("fault"):
        raise ImportError(card["fault"])
    if share < card.get("needs", 0):
        raise type("OutOfMemoryError", (MemoryError,), {})("Out of memory allocating 512 bytes")
    time.sleep(card.get("lag", 0))


cuda = SimpleNamespace(
    runtime=SimpleNamespace(
        getDevice=lambda: 0,
        getDeviceProperties=lambda _: {"name": b"stand-in"},
        memGetInfo=lambda: (0, card["memory"]),
    )
)
fft = SimpleNamespace(
    config=SimpleNamespace(get_plan_cache=lambda: SimpleNamespace(set_size=lambda _: None))
)


def __getattr__(name):
    return getattr(numpy, name)
