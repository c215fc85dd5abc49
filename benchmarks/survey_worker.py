"""Takes scenes through `init` and `run`, with whichever srtsearch this process imports.

python benchmarks/survey_worker.py {ray,here} LABEL FOLDER...
"""

import json
import logging
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from itertools import repeat
from pathlib import Path

import numpy as np
from common import sweep_here
from threadpoolctl import threadpool_limits

import srtsearch
from srtsearch.cluster.address import LOCAL
from srtsearch.cluster.session import ray_session
from srtsearch.config.loading import load_config

NAMES = ("counts", "events", "psf")


def deconvolve(folder: Path, label: str, on_ray: bool) -> None:
    """From the folder's counts and PSF to `<label>.npz` beside them."""
    began = time.perf_counter()
    with tempfile.TemporaryDirectory() as scratch:
        files = [path for name in NAMES if (path := folder / f"{name}.fits").exists()]
        settings = json.loads((folder / "settings.json").read_text())
        config = srtsearch.init(*files, output=Path(scratch) / "scene.yaml", overrides=settings)
        if on_ray:
            quiet = {"analysis.report": False}
            runs = srtsearch.run(
                config, out=folder.parent, name=folder.name + label, overrides=quiet
            )
            result = runs["all"]
        else:
            result = sweep_here(load_config(config))[1]
    np.savez(
        folder / f"{label}.npz",
        nebula=result.nebula,
        sources=np.reshape([(s["y"] - 1, s["x"] - 1) for s in result.analysis["sources"]], (-1, 2)),
        mu=result.mu,
        flags=" ".join(result.flags),
        seconds=time.perf_counter() - began,
    )


if __name__ == "__main__":
    logging.getLogger("srtsearch").setLevel(logging.ERROR)
    threadpool_limits(1)
    engine, label, folders = sys.argv[1], sys.argv[2], list(map(Path, sys.argv[3:]))
    if engine == "ray":
        with ray_session(LOCAL):
            for each in folders:
                deconvolve(each, label, on_ray=True)
    else:
        with ProcessPoolExecutor() as pool:
            list(pool.map(deconvolve, folders, repeat(label), repeat(False)))
