"""A signal stops a command, however that was started and wherever it is."""

import signal
import subprocess
import sys

import pytest

PROGRAM = """
import os, sys, time, srtsearch
from srtsearch.cli.main import main

class Finalized:
    def __del__(self):
        os.kill(os.getpid(), {signal})
        time.sleep(1)

def work(*_, **__):
    {call}
    time.sleep(20)
    sys.exit(0)

srtsearch.simulate = work
main()
"""


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("in_a_finalizer", [False, True])
def test_a_background_job_is_interrupted(stop, in_a_finalizer):
    call = "Finalized()" if in_a_finalizer else f"os.kill(os.getpid(), {int(stop)})"
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM.format(signal=int(stop), call=call), "simulate", "x"],
        capture_output=True,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_IGN),
    )
    assert done.returncode == 1
    assert done.stderr.strip().startswith("error: interrupted")
