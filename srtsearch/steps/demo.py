"""`demo`: sweep a simulated observation."""

from pathlib import Path

from srtsearch.analysis.result import Result
from srtsearch.simulation.files import write_crab
from srtsearch.steps.common import Bands, Overrides, PathLike, log
from srtsearch.steps.run import run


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
