"""Generated formulas, and what R and lme4 make of them.

A column span is kept as its rank, and the squared length of a fixed vector's projection on it. To
write `answers.txt` again, install R with lme4 and run `python tests/glm/r_formulas/generate.py`.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd

ANSWERS = Path(__file__).with_name("answers.txt")
_ROW = np.arange(360)
PROBE = np.sin(_ROW**2 * 0.7)
# The factors are fully crossed, so that no cell is empty.
TABLE = pd.DataFrame(
    {
        "y": np.cos(_ROW**2 * 0.3),
        "x": np.sin(_ROW**2 * 1.1) + 0.3,
        "z": np.exp(np.cos(_ROW**2 * 1.3)),
        "a": np.array(["p", "q", "r"])[_ROW % 3],
        "b": np.array(["u", "v"])[_ROW // 3 % 2],
        "t": _ROW // 6 % 2 == 1,
        "o": pd.Categorical.from_codes(_ROW // 12 % 3, ["low", "mid", "high"], ordered=True),
        "g": _ROW * 7 % 11,
        "h": np.array(list("klmn"))[_ROW // 5 % 4],
    }
)


def span(matrix):
    axes, sizes, _ = np.linalg.svd(matrix, full_matrices=False)
    axes = axes[:, sizes > 1e-9 * sizes.max()]
    return [axes.shape[1], float(((PROBE @ axes) ** 2).sum())]


def answers(kind):
    """Pairs of a formula's right side and R's answer, which is `None` if R refuses it."""
    rows = (line.split("\t") for line in ANSWERS.read_text().splitlines())
    return [(formula, json.loads(answer)) for own, formula, answer in rows if own == kind]
