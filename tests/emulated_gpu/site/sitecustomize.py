"""On the path of Ray's workers, this gives each the card in the file that `EMULATED_GPU` names."""

import json
import os
import sys
from importlib.machinery import ModuleSpec
from pathlib import Path


class BeforeCupy:
    """Waits for CuPy's import: most of Ray's processes never come to it."""

    def find_spec(self, name, *_):
        return ModuleSpec(name, self) if name == "cupy" else None

    def create_module(self, spec):
        sys.meta_path.remove(self)
        import emulated_gpu

        vars(emulated_gpu.CARD).update(json.loads(Path(os.environ["EMULATED_GPU"]).read_text()))
        emulated_gpu.install()
        self._spec = sys.modules["cupy"].__spec__
        return sys.modules["cupy"]

    def exec_module(self, module):
        module.__spec__ = self._spec


sys.meta_path.insert(0, BeforeCupy())
