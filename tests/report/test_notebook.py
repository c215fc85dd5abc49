"""The example notebook, in a real kernel."""

import json
from pathlib import Path

import psutil
import pytest

managers = pytest.importorskip("jupyter_client.manager")
NOTEBOOK = json.loads((Path(__file__).parents[2] / "docs/notebook.ipynb").read_text())
CELLS = ["".join(cell["source"]) for cell in NOTEBOOK["cells"] if cell["cell_type"] == "code"]


@pytest.fixture
def kernel(tmp_path):
    manager, client = managers.start_new_kernel(cwd=str(tmp_path))

    def execute(code, interrupt_at=None):
        """The kinds and contents of what the cell has shown."""
        shown = []

        def collect(message):
            nonlocal interrupt_at
            shown.append((message["msg_type"], message["content"]))
            if message["msg_type"] == interrupt_at:
                interrupt_at = None
                manager.interrupt_kernel()

        client.execute_interactive(code, output_hook=collect, stop_on_error=False, timeout=600)
        return shown

    yield execute, psutil.Process(manager.provisioner.pid)
    client.stop_channels()
    manager.shutdown_kernel(now=True)


def only(shown, kind):
    return [content for each, content in shown if each == kind]


@pytest.mark.ray
@pytest.mark.slow
def test_the_example_survives_an_interrupt_and_shows_its_results(kernel, tmp_path):
    execute, process = kernel
    assert not only(execute(CELLS[0]), "error")
    (error,) = only(execute(CELLS[1], interrupt_at="update_display_data"), "error")
    assert error["ename"] == "KeyboardInterrupt"
    assert not [each for each in process.children(True) if each.status() != psutil.STATUS_ZOMBIE]

    swept, errors, figure, _ = cells = [execute(code) for code in CELLS[1:]]
    assert [each for cell in cells for each in only(cell, "error")] == []
    assert "Warning" not in "".join(each["text"] for cell in cells for each in only(cell, "stream"))
    done, planned = (
        only(swept, "update_display_data")[-1]["data"]["text/plain"].split()[0].split("/")
    )
    assert done == planned
    page = only(swept, "execute_result")[0]["data"]["text/html"]
    assert "The fit is good" in page
    assert "data:image/png" in page
    assert "sigma (p &lt;= 0.005)" in only(errors, "execute_result")[0]["data"]["text/html"]
    assert "after looking at the image" in "".join(each["text"] for each in only(errors, "stream"))
    assert "image/png" in only(figure, "execute_result")[0]["data"]
    assert (tmp_path / "nebula.pdf").read_bytes().startswith(b"%PDF")

    # The errors outlive a sweep that has nothing left to do.
    assert (
        "sigma (p &lt;= 0.005)" in only(execute(CELLS[1]), "execute_result")[0]["data"]["text/html"]
    )
