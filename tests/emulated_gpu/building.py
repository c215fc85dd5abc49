"""Building C++ with g++, once for all processes."""

import hashlib
import os
import subprocess
from functools import cache
from importlib.util import find_spec
from pathlib import Path

from filelock import FileLock

from emulated_gpu.card import CACHE

HERE = Path(__file__).parent
FLAGS = ["-std=c++17", "-O1", "-w", "-fpermissive", "-fPIC", "-U_FORTIFY_SOURCE"]


def cupy_folder():
    return Path(find_spec("cupy").origin).parent


def shared_library(source, *flags):
    # A kernel may have the name of a function in the C library.
    return _built(source, ".so", "-shared", "-Wl,-Bsymbolic-functions", *flags)


@cache
def prelude_flags():
    """Parsing CuPy's headers takes far longer than a kernel, so they are compiled beforehand."""
    headers = cupy_folder() / "_core/include"
    # CuPy's complex numbers want nothing of Thrust but its namespace, which the prelude names.
    (thrust := CACHE / "thrust/detail/config").mkdir(parents=True, exist_ok=True)
    (thrust / "namespace.h").touch()
    folders = [f"-I{headers}", f"-I{CACHE}"]
    version = hashlib.sha256((headers / "cupy/carray.cuh").read_bytes()).hexdigest()
    source = f"// {version}\n{(HERE / 'prelude.h').read_text()}"
    header = _built(source, ".h.gch", "-x", "c++-header", *folders)
    return *folders, "-include", str(header.with_suffix(""))


def _built(source, suffix, *flags):
    name = hashlib.sha256(repr((source, FLAGS, flags)).encode()).hexdigest()[:20]
    CACHE.mkdir(parents=True, exist_ok=True)
    target = CACHE / (name + suffix)
    with FileLock(CACHE / f"{name}.lock"):
        if not target.exists():
            (text := CACHE / f"{name}.cpp").write_text(source)
            command = ["g++", *FLAGS, *flags, text, "-o", draft := CACHE / f"{name}.draft"]
            done = subprocess.run(command, capture_output=True, text=True)
            if done.returncode:
                raise RuntimeError(f"g++ cannot build {text}:\n{done.stderr[:3000]}")
            os.replace(draft, target)
    return target
