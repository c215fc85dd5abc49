"""The public surface as plain data, to hold against the record of a release."""

import dataclasses
import inspect
import typing

import typer
from pydantic import BaseModel

import srtsearch
from srtsearch.cli.commands import app


def signature(function):
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
    ]


def functions():
    found = {}
    for name in srtsearch.__all__:
        thing = getattr(srtsearch, name)
        if inspect.isfunction(thing):
            found[name] = signature(thing)
        elif thing in (srtsearch.Sweep, srtsearch.Result):
            for method, function in inspect.getmembers(thing, inspect.isfunction):
                if not method.startswith("_"):
                    found[f"{name}.{method}"] = signature(function)
    found["Sweep.__init__"] = signature(srtsearch.Sweep.__init__)
    return found


def options():
    for name, command in typer.main.get_command(app).commands.items():
        for parameter in command.params:
            yield from (f"{name} {option}" for option in parameter.opts)


def keys(kind, prefix=""):
    for inner in typing.get_args(kind):
        yield from keys(inner, prefix)
    if isinstance(kind, type) and not typing.get_args(kind) and issubclass(kind, BaseModel):
        for name, field in kind.model_fields.items():
            yield prefix + name
            yield from keys(field.annotation, f"{prefix}{name}.")


def names(config):
    """Whatever a program may spell out: names, attributes, options and configuration keys."""
    return {
        *(f"name {name}" for name in srtsearch.__all__),
        *(f"attribute Result.{field.name}" for field in dataclasses.fields(srtsearch.Result)),
        *(f"command {option}" for option in options()),
        *(f"key {key}" for key in keys(config)),
    }
