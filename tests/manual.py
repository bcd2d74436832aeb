"""Running the manual's examples. As a script, it rewrites their outputs and figures in place.

A `text` block that directly follows a `python` block is what that block prints. Images that follow
before the next example are the last figures that it drew.
"""

import contextlib
import io
import re
import sys
import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))

_EXAMPLE = re.compile(r"(?ms)^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?")
_NUMBER = re.compile(r"(?<![\w.])-?\d+(?:,\d{3})*(?:\.\d*)?(?:e[-+]?\d+)?")
# These describe the run and not its answer, and vary far more than the answer does.
_EFFORT = re.compile(r"draws|evaluations|ESS|Pareto|effective sample|paths|particles|^Note|^ {6}\S")
_ERRORS = 6  # of a difference of two runs, this is over four
_QUANTILE_ERRORS = 3  # a tail quantile's error, over the mean's
_LEAST_QUANTILE_ERROR = 0.04  # in sds, at an ESS of 4,000; Sobol points help only a mean
_UNSTATED = 0.1  # of the largest number on a line that states no error


class Example(NamedTuple):
    shown: str
    printed: str
    figures: list


def has_examples(page):
    return bool(_EXAMPLE.search(page.read_text()))


def run(page):
    """Each example in turn, in one namespace and an empty folder."""
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    names, examples = {"__name__": "example"}, []
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for code, shown in _EXAMPLE.findall(page.read_text()):
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                exec(compile(code, page.name, "exec"), names)
            text = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())
            examples.append(Example(shown, text, [*map(plt.figure, plt.get_fignums())]))
            plt.close("all")
    return examples


def disagreements(shown, printed):
    """The lines whose words differ, or whose numbers do by more than the Monte Carlo error."""
    results = [[x for x in text.splitlines() if not _EFFORT.search(x)] for text in (shown, printed)]
    is_alike = _words(" ".join(results[0])) == _words(" ".join(results[1]))
    if not (is_alike and _notes(shown) <= _notes(printed)):  # another key may add a note
        return [(shown, printed)]
    found, has_mcse = [], False
    for ours, theirs in zip(*results, strict=True):
        has_mcse = bool(ours) and (has_mcse or ours.endswith("mcse"))
        values, others = _numbers(ours), _numbers(theirs)
        allowances = map(max, _allowances(ours, has_mcse), _allowances(theirs, has_mcse))
        if any(abs(a - b) > most for a, b, most in zip(values, others, allowances, strict=True)):
            found.append((ours, theirs))
    return found


def _notes(text):
    return {tuple(_words(line)[:6]) for line in text.splitlines() if line.startswith("Note:")}


def _words(text):
    return re.findall(r"\w+|\S", _NUMBER.sub("#", text))


def _numbers(line):
    return [float(text.replace(",", "")) for text in _NUMBER.findall(line)]


def _allowances(line, has_mcse):
    values = _numbers(line)
    digits = (re.fullmatch(r"[^.e]*\.?(\d*)(e.*)?", text) for text in _NUMBER.findall(line))
    roundings = [float(f"1{match[2] or ''}") / 10 ** len(match[1]) for match in digits]
    if has_mcse and len(values) >= 6:
        sd, mcse = values[-5], values[-1]
        spread = max(_QUANTILE_ERRORS * mcse, _LEAST_QUANTILE_ERROR * sd)
        errors = [0] * (len(values) - 6) + [mcse, spread, spread, spread, spread, mcse]
    elif 2 * line.count("±") == len(values):
        errors = [
            error + rounding for error, rounding in zip(values[1::2], roundings[1::2], strict=True)
        ]
        errors = [error for error in errors for _ in range(2)]
    else:
        errors = [_UNSTATED / _ERRORS * max(map(abs, values), default=0)] * len(values)
    return [_ERRORS * error + rounding for error, rounding in zip(errors, roundings, strict=True)]


def refresh_page(page):
    text, examples = page.read_text(), run(page)
    matches = list(_EXAMPLE.finditer(text))
    ends = [match.start() for match in matches[1:]] + [len(text)]
    parts = [text[: matches[0].start()]]
    for match, end, example in zip(matches, ends, examples, strict=True):
        after = text[match.end() : end]
        images = re.findall(r"!\[.*?\]\((.*?)\)", after.split("\n## ")[0])
        for image, figure in zip(images[::-1], example.figures[::-1], strict=False):
            figure.savefig(page.parent / image, dpi=110)
        output = f"\n```text\n{example.printed}```\n" if example.printed else ""
        parts.append(f"```python\n{match[1]}```\n{output}{after}")
    page.write_text("".join(parts))


def refresh_notebook(path):
    import nbclient
    import nbformat

    notebook = nbformat.read(path, as_version=4)
    nbclient.execute(notebook, cwd=path.parent, timeout=300, record_timing=False)
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        cell.outputs = [x for x in cell.outputs if not _is_progress_bar(x)]
    nbformat.write(notebook, path)


def _is_progress_bar(output):
    return output.get("name") == "stderr" and "Warning" not in output.text


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for path in [Path(x).resolve() for x in sys.argv[1:]] or [*PAGES, *NOTEBOOKS]:
        if path.suffix == ".ipynb":
            refresh_notebook(path)
        elif has_examples(path):
            refresh_page(path)
