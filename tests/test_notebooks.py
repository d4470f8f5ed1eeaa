"""The notebooks run from top to bottom, and show what they claim."""

import json

import pytest
from truth import ROOT

NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))

# Run after each notebook's last cell.
CLAIMS = {
    "gpu": "assert not report.faults and speeds.shape == (8, 2)",
    "first_estimate": "assert result.converged and abs(result.value / 5.665e-7 - 1) < 0.03",
    "log_to_size": "assert (type(model.service), model.warnings, sizing.servers) == (jq.LogNormal, (), 9)",
    "sensitivity_and_optax": (
        "assert rate > 10 * rates[0] and abs(jq.estimate(at_rate(rate), jq.Loss(), rtol=0.02).value / 1e-6 - 1) < 0.15"
    ),
    "speed_budget": "assert after.estimate.value < 0.6 * before.value and abs(after.log_gradient).max() < 0.1",
    "five_papers": "assert lower.value < jq.estimate(queue, crowded).value < upper.value and rows[4][2] > 5e-7",
}


def code_cells(path):
    return [cell for cell in json.loads(path.read_text("utf-8"))["cells"] if cell["cell_type"] == "code"]


def test_they_hold_no_outputs_and_share_one_install_cell():
    assert {path.stem for path in NOTEBOOKS} == set(CLAIMS)
    assert not any(cell["outputs"] for path in NOTEBOOKS for cell in code_cells(path))
    assert len({"".join(code_cells(path)[0]["source"]) for path in NOTEBOOKS}) == 1


@pytest.mark.notebooks
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_each_runs(path, tmp_path):
    import nbclient
    import nbformat

    notebook = nbformat.read(path, as_version=4)
    notebook.cells.append(nbformat.v4.new_code_cell(CLAIMS[path.stem]))
    nbclient.execute(notebook, cwd=tmp_path, timeout=600)
    assert any("image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", []))
