"""What an embedded Ray's workers import as they start, before their first trial comes."""

import gc
from importlib import import_module

from srtsearch.environment import RARE_COLLECTIONS

_usual = gc.get_threshold()
gc.set_threshold(RARE_COLLECTIONS)
import_module("srtsearch.cluster.trainable")
import_module("srtsearch.cluster.trials")
# The libraries' objects are here to stay, so no collection needs to visit them.
gc.freeze()
gc.set_threshold(*_usual)
