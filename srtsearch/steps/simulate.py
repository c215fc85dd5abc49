"""`simulate`: files to practise on."""

from pathlib import Path

from srtsearch.errors import InputError
from srtsearch.simulation.files import write_crab
from srtsearch.steps.common import PathLike


def simulate(folder: PathLike, *, seed: int = 0) -> Path:
    """Write a simulated Crab-like observation, and return the path of its cubes' configuration.

    The folder gets event lists, the same photons as cubes, the PSFs and the true skies.
    """
    path = Path(folder).expanduser()
    if path.exists() and (path.is_file() or any(path.iterdir())):
        raise InputError(f"{path}: is not empty; choose a new folder")
    if seed < 0:
        raise InputError(f"seed: cannot be negative, got {seed}")
    return write_crab(path, seed, events=True)
