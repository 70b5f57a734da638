import os
import re
from pathlib import Path

import nbclient
import nbformat
import pytest

NOTEBOOK = Path(__file__).parents[2] / "examples/coarsening.ipynb"


@pytest.mark.slow
def test_the_example_goes_from_a_case_to_the_coarsening_law(tmp_path):
    notebook = nbformat.read(NOTEBOOK, 4)
    client = nbclient.NotebookClient(notebook, resources={"metadata": {"path": tmp_path}})
    client.execute(env={**os.environ, "TMPDIR": str(tmp_path)})
    _, (*texts, plot), (field,), (report,) = (
        cell.outputs for cell in notebook.cells if cell.cell_type == "code"
    )
    printed = "".join(text.text for text in texts)
    exponents = [float(word) for word in re.findall(r"exponent (.*)", printed)]
    assert len(exponents) == 2 and 0.4 < min(exponents) <= max(exponents) < 0.55
    assert "image/png" in plot.data and "image/png" in field.data
    page = report.data["text/html"]
    assert page.startswith("<iframe srcdoc=") and "fitted exponent" in page
