"""Cross-validated Poisson deconvolution of a faint nebula beside a bright point source.

The names in `__all__` are the public interface; the subpackages are not. Each is imported on
first use, so that `import srtsearch` and `--help` are quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from srtsearch.errors import InputError, SrtsearchError
from srtsearch.version import __version__ as __version__

if TYPE_CHECKING:
    from srtsearch.steps.batch import batch
    from srtsearch.steps.compare import compare
    from srtsearch.steps.conclude import select
    from srtsearch.steps.convert import convert
    from srtsearch.steps.doctor import doctor
    from srtsearch.steps.explore import Sweep, sweeps
    from srtsearch.steps.fit import fit
    from srtsearch.steps.init import init
    from srtsearch.steps.load import load
    from srtsearch.steps.node import node
    from srtsearch.steps.prepare import prepare
    from srtsearch.steps.result import Result
    from srtsearch.steps.run import run
    from srtsearch.steps.serve import dashboard, ui
    from srtsearch.steps.simulate import demo, simulate
    from srtsearch.steps.systematics import systematics
    from srtsearch.steps.uncertainty import uncertainty

__all__ = [
    "InputError",
    "Result",
    "SrtsearchError",
    "Sweep",
    "batch",
    "compare",
    "convert",
    "dashboard",
    "demo",
    "doctor",
    "fit",
    "init",
    "load",
    "node",
    "prepare",
    "run",
    "select",
    "simulate",
    "sweeps",
    "systematics",
    "ui",
    "uncertainty",
]

_ELSEWHERE = {
    "Result": "steps.result",
    **dict.fromkeys(("Sweep", "sweeps"), "steps.explore"),
    **dict.fromkeys(("ui", "dashboard"), "steps.serve"),
    "demo": "steps.simulate",
    "select": "steps.conclude",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'srtsearch' has no attribute {name!r}")
    return getattr(import_module(f"srtsearch.{_ELSEWHERE.get(name, f'steps.{name}')}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
