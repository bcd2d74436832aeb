"""Writes `answers.txt`. An argument sets how many formulas to draw."""

import random
import subprocess
import sys
import tempfile
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))
from r_formulas import ANSWERS, PROBE, TABLE

PLAIN = ["x", "z", "a", "b", "t", "o"]
CALLS = ["log(z)", "I(x > 0)", "I(t)", "I(x^2)", "poly(x, 2)", "ns(z, 2)", "factor(h)", "scale(z)"]
GROUPINGS = ["g", "g", "h", "g:h", "g/h", "h/g/b"]
# Each is compared column by column.
COLUMNS = [
    "a * x",
    "0 + t",
    "t:x",
    "t / x",
    "a * b * x",
    "factor(g)",
    "factor(a, levels=c('r', 'p', 'q'))",
    "relevel(factor(a), ref='q')",
    "relevel(factor(g), 3)",
    "C(factor(a), base=3)",
    "C(factor(h), sum)",
    "C(factor(a), contr.sum) * x",
    "C(factor(h), helmert)",
    "C(o, poly)",
    "C(o, treatment)",
    "ordered(g)",
    "factor(h, ordered=TRUE)",
    "poly(x, 4)",
    "bs(x)",
    "bs(x, df=6)",
    "bs(x, knots=c(0, 0.5))",
    "bs(I(g * (g > 5)), 5)",
    "ns(x)",
    "ns(x, 2)",
    "ns(z, df=5)",
    "ns(x, knots=c(-0.1, 0.5), Boundary.knots=c(-0.5, 1))",
    "ns(x, 3, Boundary.knots=c(-0.5, 1))",
    "scale(x) + I(-x^2) + I(2^-x) + I(x / z * 2 - 1) + I(2^z^0.5) + I(t + t)",
    "I(z * poly(x, 2))",
]


def terms(rng, depth):
    if depth == 0 or rng.random() < 0.15:
        return rng.choices([rng.choice(PLAIN), rng.choice(CALLS), rng.choice("01")], [15, 4, 1])[0]
    if rng.random() < 0.1:
        return f"({terms(rng, depth - 1)} + {terms(rng, depth - 1)})^{rng.choice([2, 2, 3, 9])}"
    (operator,) = rng.choices([" + ", " - ", ":", " * ", " / ", " %in% "], [8, 2, 7, 3, 3, 1])
    joined = terms(rng, depth - 1) + operator + terms(rng, depth - 1)
    return f"({joined})" if rng.random() < 0.4 else joined


def formula(rng):
    text = rng.choices(["", "0 + ", "-1 + "], [6, 2, 1])[0] + terms(rng, rng.choice([1, 2, 2, 3]))
    text += rng.choices(["", " - 1", " + offset(z)", " + offset(z) + offset( z )"], [20, 2, 2, 1])[
        0
    ]
    if rng.random() < 0.35:
        left = rng.choice(["", "", "0 + ", "1 + "]) + terms(rng, rng.choice([0, 1, 1]))
        text += f" + ({left} {rng.choice(['|', '|', '||'])} {rng.choice(GROUPINGS)})"
    return text


def main(count=500):
    rng = random.Random(0)
    lines = [f"columns\t{text}" for text in COLUMNS]
    lines += dict.fromkeys(f"spans\t{formula(rng)}" for _ in range(count))
    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder, "table.csv")
        TABLE.assign(probe=PROBE).to_csv(table, index=False)
        command = ["Rscript", Path(__file__).with_name("answers.R"), table]
        given = "\n".join(lines) + "\n"
        ANSWERS.write_text(subprocess.check_output(command, input=given, text=True))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
