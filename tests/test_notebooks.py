"""The notebooks run from top to bottom, and show a calibration and a picture."""

from pathlib import Path

import nbclient
import nbformat
import pytest


@pytest.mark.parametrize("name", ["parallel", "fan", "cone", "lab-ct", "your-own-data"])
def test_a_notebook_runs(name, tmp_path):
    notebook = nbformat.read(Path(__file__).parents[1] / "notebooks" / f"{name}.ipynb", as_version=4)
    nbclient.NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    shown = [output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in data for data in shown)
    assert any("Calibrated:" in data.get("text/html", "") for data in shown)
