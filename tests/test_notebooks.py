"""The notebooks run, and are committed with clean outputs."""

import json
import re

import pytest
from manual import NOTEBOOKS

each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


@each_notebook
def test_the_committed_outputs_come_from_one_clean_run(path):
    cells = [c for c in json.loads(path.read_bytes())["cells"] if c["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    outputs = [output for cell in cells for output in cell["outputs"]]
    assert all(output["output_type"] != "error" for output in outputs)
    images = [output.get("data", {}).pop("image/png", None) for output in outputs]
    assert any(images)
    assert not re.search(r"/(home|tmp|usr|Users)/|site-packages|\.py:\d", json.dumps(outputs))
    assert path.stat().st_size < 400_000


@pytest.mark.slow
@each_notebook
def test_it_runs_and_fails_only_where_it_means_to(path):
    import nbclient
    import nbformat

    def verdicts(notebook):
        outputs = (json.dumps(cell.get("outputs", [])) for cell in notebook.cells)
        return ["ReliabilityWarning" in text for text in outputs]

    notebook = nbformat.read(path, as_version=4)
    committed = verdicts(notebook)
    nbclient.execute(notebook, cwd=path.parent, timeout=300)
    assert verdicts(notebook) == committed
