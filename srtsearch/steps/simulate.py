"""`simulate` and `demo`: a simulated observation to practise on."""

from pathlib import Path

from srtsearch.config.loading import Bands, Overrides, PathLike
from srtsearch.errors import InputError
from srtsearch.messages import log
from srtsearch.simulation.files import write_crab
from srtsearch.steps.result import Result
from srtsearch.steps.run import run


def simulate(folder: PathLike, *, seed: int = 0) -> Path:
    """Write a simulated Crab-like observation, and return the path of its cubes' configuration.

    The folder gets event lists with ARFs, the same photons as cubes, the PSFs and the true skies.
    """
    path = Path(folder).expanduser()
    if path.exists() and (path.is_file() or any(path.iterdir())):
        raise InputError(f"{path}: is not empty; choose a new folder")
    if seed < 0:
        raise InputError(f"seed: cannot be negative, got {seed}")
    return write_crab(path, seed, events=True)


def demo(
    *,
    out: PathLike = "runs",
    name: str | None = None,
    band: Bands = None,
    method: str | None = None,
    overrides: Overrides = None,
) -> dict[str, Result]:
    """Simulate a Crab-like observation into `<out>/demo-data`, and `run` it.

    The bands are "soft", which is the default, "medium" and "hard".
    """
    config = Path(out).expanduser() / "demo-data" / "demo.yaml"
    # Another NumPy may draw other counts, and the sweep could then not be resumed.
    if not config.exists():
        write_crab(config.parent)
    log.info("The simulated observation is %s", config)
    return run(config, out=out, name=name, band=band or "soft", method=method, overrides=overrides)
