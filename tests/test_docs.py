"""The manual's examples run, its links lead somewhere, and its reference is current."""

import os
import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", page.read_text())


def run_examples(page):
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), {"__name__": "example"})


def test_the_readme_prints_what_it_shows(float32, capsys):
    run_examples(PAGES[0])
    printed, shown = capsys.readouterr().out, blocks(PAGES[0], "text")[0]
    number = r"-?\d[\d,]*\.?\d*"  # the last digits vary with the processor
    assert re.sub(number, "#", printed).split() == re.sub(number, "#", shown).split()
    found, expected = (
        [float(n.replace(",", "")) for n in re.findall(number, t)] for t in (printed, shown)
    )
    assert found == pytest.approx(expected, rel=0.25, abs=0.3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mcjax.ReliabilityWarning")  # some examples show failure
@pytest.mark.parametrize(
    "page", [p for p in PAGES[1:] if blocks(p, "python")], ids=lambda p: p.name
)
def test_the_examples_of_a_page_run(page, float32, tmp_path, monkeypatch):
    if "TABLES" in page.read_text() and "TABLES" not in os.environ:
        pytest.skip("set TABLES to the folder of its data")
    monkeypatch.chdir(tmp_path)
    run_examples(page)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for link in re.findall(
        r"\]\((?!http)([\w./-]+\.\w+|[\w./-]+/)(?:#[\w-]*)?\)", page.read_text()
    ):
        assert (page.parent / link).exists(), link


def test_the_reference_is_current():
    builder = runpy.run_path(str(ROOT / "docs" / "build_reference.py"))
    assert builder["PAGE"].read_text() == builder["build"](), "run `make docs`"
