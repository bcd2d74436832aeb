"""The manual's examples print what it shows, its links lead somewhere, and it explains verdicts."""

import ast
import re

import manual
import pytest
from manual import PAGES, ROOT


@pytest.mark.filterwarnings("ignore::mcjax.ReliabilityWarning")  # some examples show failure
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.name != "README.md"))
        for page in filter(manual.has_examples, PAGES)
    ],
)
def test_a_page_prints_what_it_shows(page, float32):
    for example in manual.run(page):
        assert not manual.disagreements(example.shown, example.printed)


@pytest.mark.parametrize(
    ("printed", "agrees"),
    [
        ("mcse\na  1.02  0.51  0.2  1.0  1.8  0.008\n\nlog evidence -3.01 ± 0.01", True),
        ("mcse\na  1.12  0.50  0.2  1.0  1.8  0.008\n\nlog evidence -3.00 ± 0.01", False),
        ("mcse\na  1.00  0.50  0.2  1.0  1.8  0.008\n\nlog evidence -3.20 ± 0.01", False),
        ("mcse\nb  1.00  0.50  0.2  1.0  1.8  0.008\n\nlog evidence -3.00 ± 0.01", False),
    ],
)
def test_outputs_are_held_to_their_monte_carlo_error(printed, agrees):
    shown = "mcse\na  1.00  0.50  0.2  1.0  1.8  0.008\n\nlog evidence -3.00 ± 0.01"
    assert (not manual.disagreements(shown, printed)) == agrees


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
