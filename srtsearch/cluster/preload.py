"""What an embedded Ray's workers import as they start, before their first trial comes."""

from importlib import import_module

from srtsearch.environment import importing

with importing():
    import_module("srtsearch.cluster.trainable")
    import_module("srtsearch.cluster.trials")
