"""Any text gives a result or one line. benchmarks/fuzz.py tries many more."""

from collections import Counter

import fuzz
import pytest


@pytest.mark.parametrize("kind", fuzz.READERS)
def test_any_text_is_read_or_refused(tmp_path, kind):
    outcomes = Counter(fuzz.outcome(kind, seed, tmp_path) for seed in range(300))
    assert min(outcomes["read"], outcomes["refused"]) > 20
