"""A back end that, like CuPy, refuses NumPy arrays and silent trips to the host.

It also records what is called, and how often.
"""

from collections import Counter

import numpy as np
import scipy.fft
import scipy.sparse

from srtsearch.model.backend import Backend


class Ledger:
    def __init__(self):
        self.calls = Counter()
        self.downloads = 0


def strict_backend():
    ledger = Ledger()

    def unwrap(value):
        if isinstance(value, np.ndarray):
            raise TypeError("a NumPy array was mixed with device arrays")
        if isinstance(value, tuple | list):
            return type(value)(map(unwrap, value))
        return value.hidden if isinstance(value, Device) else value

    def call(owner, name, function, *arguments, **keywords):
        ledger.calls[owner, name, frozenset(keywords)] += 1
        if not (name == "asarray" and isinstance(arguments[0], np.ndarray)):
            arguments = unwrap(arguments)
        result = function(*arguments, **{key: unwrap(value) for key, value in keywords.items()})
        return Device(result) if isinstance(result, np.ndarray | np.generic) else result

    class Device:
        __array_ufunc__ = None

        def __init__(self, values):
            self.hidden = np.asarray(values)

        def __getattr__(self, name):
            if name in ("shape", "size", "dtype", "ndim"):
                return getattr(self.hidden, name)
            if name.startswith("_") or name in ("item", "tolist"):
                raise AttributeError(name)
            if name == "T":
                return Device(self.hidden.T)
            return lambda *a, **k: call("ndarray", name, getattr(self.hidden, name), *a, **k)

        def refuse(self, *_, **__):
            raise TypeError("a device array was read on the host without to_host")

        __array__ = __bool__ = __float__ = __int__ = __index__ = __iter__ = refuse

    def operator(name):
        return lambda self, *a: call("ndarray", name, getattr(self.hidden, name), *a)

    binary = ["add", "sub", "mul", "truediv", "pow", "matmul", "and", "or"]
    others = ["neg", "invert", "lt", "le", "gt", "ge", "eq", "ne", "getitem", "setitem"]
    for name in [*(side + each for each in binary for side in ("", "r", "i")), *others]:
        setattr(Device, f"__{name}__", operator(f"__{name}__"))

    class Namespace:
        def __init__(self, owner, module):
            self.owner, self.module = owner, module

        def __getattr__(self, name):
            if not callable(value := getattr(self.module, name)):
                return value
            return lambda *a, **k: call(self.owner, name, value, *a, **k)

    class Sparse:
        def __init__(self, parts, shape=None):
            self.hidden = scipy.sparse.csr_array(unwrap(parts), shape) if shape else parts

            self.shape = self.hidden.shape

        @property
        def T(self):
            return Sparse(self.hidden.T)

        def __matmul__(self, other):
            return call("csr", "__matmul__", self.hidden.__matmul__, other)

        def dot(self, other):
            return call("csr", "dot", self.hidden.dot, other)

    def to_host(array):
        ledger.downloads += 1
        return array.hidden

    return Backend(
        "strict", Namespace("cupy", np), Namespace("fft", scipy.fft), Sparse, to_host
    ), ledger
