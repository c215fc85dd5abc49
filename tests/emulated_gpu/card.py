"""What the emulated card is like, and what has been asked of it."""

import ctypes
import os
import tempfile
import time
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from statistics import median

# Built kernels, by the hash of their source. Processes may share it.
CACHE = Path(os.environ.get("EMULATED_GPU_CACHE") or f"{tempfile.gettempdir()}/emulated-gpu")


@dataclass
class Card:
    """
    Attributes:
        taken: The bytes of its memory that other programs hold.
        work_area: The bytes that cuFFT wants for its first plan.
        has_drift: Whether its FFTs are wrong by a percent.
        fault: A file. The process that removes it, at its `fault_after`th FFT, has a launch fail.
        is_broken: Whether that has happened here, so that every later call fails.
        is_busy: Whether it refuses a context.
        submissions: All that would be queued on a device: kernels, copies, FFTs and so on.
    """

    memory: int = 16 * 2**30
    taken: int = 0
    is_exclusive: bool = False
    work_area: int = 0
    has_drift: bool = False
    fault: str | None = None
    fault_after: int = 0
    is_broken: bool = False
    is_busy: bool = False
    submissions: Counter = field(default_factory=Counter)
    _tape: list | None = None
    _is_replaying: bool = False

    def submit(self, kind, work, *arguments):
        self.submissions[kind] += 1
        if not self._is_replaying:
            work(*arguments)
        if kind == "download" and self._tape is not None:
            target, _, size = arguments
            if self._is_replaying:
                ctypes.memmove(target, self._tape.pop(0), size)
            else:
                self._tape.append(ctypes.string_at(target, size))

    def fails_now(self):
        if self.fault and self.submissions["FFT"] == self.fault_after:
            with suppress(FileNotFoundError):
                os.unlink(self.fault)
                self.is_broken = True
        return self.is_broken

    def host_seconds(self, work, turns=3):
        """The median time of `work()` with a device that takes none.

        It is run once in earnest. Then submissions do nothing, and downloads repeat that run's.
        """
        self._tape = recorded = []
        seconds = []
        try:
            work()
            self._is_replaying = True
            for _ in range(turns):
                self._tape, began = list(recorded), time.perf_counter()
                work()
                seconds.append(time.perf_counter() - began)
                assert not self._tape, "the work took another course"
        finally:
            self._tape, self._is_replaying = None, False
        return median(seconds)


CARD = Card()
