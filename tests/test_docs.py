"""The manual's examples run, its links lead somewhere, and it explains every verdict."""

import ast
import os
import re
import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", page.read_text())


def run_examples(page):
    names = {"__name__": "example"}
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), names)
    return names


def test_the_readme_prints_what_it_shows(float32):
    posterior, shown = run_examples(PAGES[0])["posterior"], blocks(PAGES[0], "text")[0]
    number = r"-?\d[\d,]*\.?\d*"  # the draws vary with the processor
    assert re.sub(number, "#", repr(posterior)).split() == re.sub(number, "#", shown).split()
    evidence, error = map(float, re.search(r"log evidence (\S+) ± (\S+)", shown).groups())
    assert posterior.log_evidence.value == pytest.approx(evidence, abs=6 * error)
    table, rows = posterior.summary(), re.findall(rf"(?m)^(\S+)((?: +{number}){{6}})$", shown)
    assert len(rows) == 6
    for name, cells in rows:
        *values, mcse = map(float, cells.split())
        # The error of a 5% quantile is about three times that of a mean.
        for column, value in zip(("mean", "sd", "5%", "50%", "95%"), values, strict=True):
            allowed = 6 * mcse * (3 if column.endswith("5%") else 1.25)
            assert table[column][name] == pytest.approx(value, abs=allowed)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mcjax.ReliabilityWarning")  # some examples show failure
@pytest.mark.parametrize(
    "page", [p for p in PAGES[1:] if blocks(p, "python")], ids=lambda p: p.name
)
def test_the_examples_of_a_page_run(page, float32, tmp_path, monkeypatch):
    if "TABLES" in page.read_text() and "TABLES" not in os.environ:
        pytest.skip("set TABLES to the folder of its data")
    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "docs" / "o-rings.csv", tmp_path)
    run_examples(page)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for link in re.findall(
        r"\]\((?!http)([\w./-]+\.\w+|[\w./-]+/)(?:#[\w-]*)?\)", page.read_text()
    ):
        assert (page.parent / link).exists(), link


def test_each_sentence_of_a_verdict_is_explained():
    """Four words in a row from each, wherever the source spells a sentence out."""
    page = (ROOT / "docs" / "diagnostics.md").read_text()
    sources = (ast.parse(path.read_text()) for path in (ROOT / "mcjax").rglob("*.py"))
    calls = (node for tree in sources for node in ast.walk(tree) if isinstance(node, ast.Call))
    for call in (call for call in calls if getattr(call.func, "id", "") == "problem"):
        texts = [n.value for n in ast.walk(call.args[1]) if isinstance(n, ast.Constant)]
        runs = [part.split() for text in texts for part in re.split(r"{.*?}|[,.:;]", str(text))]
        phrases = [" ".join(run[i : i + 4]) for run in runs for i in range(len(run) - 3)]
        assert not phrases or any(phrase in page for phrase in phrases), texts
