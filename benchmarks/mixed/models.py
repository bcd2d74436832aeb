"""Each model as mcjax takes it, and as R does."""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks.published.models import MODELS as PUBLISHED


class Model(NamedTuple):
    table: str
    formula: str | list[str]
    family: str
    in_r: str  # the formula
    options: str = ""  # glmmTMB's. With none the model is Gaussian, and lme4 fits it too


def _gaussian(table: str, formula: str, in_r: str | None = None) -> Model:
    return Model(table, formula, "gaussian", in_r or formula)


def _binary(table: str, formula: str) -> Model:
    response, terms = formula.split(" ~ ")
    return Model(table, formula, "bernoulli", f"factor({response}) ~ {terms}", "family=binomial")


def _published(name: str, table: str, options: str = "") -> Model:
    formula, family = PUBLISHED[name]
    return Model(
        table, formula, family, formula if isinstance(formula, str) else formula[0], options
    )


MODELS = {
    "sleepstudy": _gaussian("sleepstudy", "Reaction ~ Days + (Days | Subject)"),
    "chick_slopes": _published("chick_slopes", "ChickWeight"),
    "oats_nested": _published("oats_nested", "Oats"),
    "penicillin_crossed": _published("penicillin_crossed", "Penicillin"),
    "orthodont_lmm": _published("orthodont_lmm", "Orthodont"),
    "chick_lognormal": _published("chick_lognormal", "ChickWeight")._replace(
        in_r="log(weight) ~ Time*factor(Diet) + (Time | Chick)"
    ),
    "insteval": _gaussian("InstEval", "y ~ service + (1 | s) + (1 | d)"),
    "cbpp": Model(
        "cbpp",
        "incidence | trials(size) ~ C(period) + (1 | herd)",
        "binomial",
        "cbind(incidence, size - incidence) ~ factor(period) + (1 | herd)",
        "family=binomial",
    ),
    "bacteria": _binary("bacteria", "y ~ trt + I(week > 2) + (1 | ID)"),
    "toenail": _binary("toenail", "outcome ~ treatment * month + (1 | ID)"),
    "verbagg": _binary("VerbAgg", "r2 ~ Anger + Gender + btype + situ + (1 | id) + (1 | item)"),
    "ces11_mrp": _binary("CES11", str(PUBLISHED["ces11_mrp"][0])),
    "arabidopsis_nb": _published("arabidopsis_nb", "Arabidopsis", "family=nbinom2"),
    "arabidopsis_zinb": _published(
        "arabidopsis_zinb", "Arabidopsis", "family=nbinom2, ziformula=~1"
    ),
    "arabidopsis_hurdle": _published(
        "arabidopsis_hurdle", "Arabidopsis", "family=truncated_nbinom2, ziformula=~factor(nutrient)"
    ),
    "chick_gamma": _published("chick_gamma", "ChickWeight", 'family=Gamma(link="log")'),
    "petrol_beta": _published("petrol_beta", "petrol", "family=beta_family()"),
    "orthodont_t": _published("orthodont_t", "Orthodont", "family=t_family()"),
    "orthodont_hetero": _published("orthodont_hetero", "Orthodont", "dispformula=~Sex"),
}
TALL = _binary("", "y ~ x1 + x2 + x3 + (1 | g)")


def path_of(model: Model) -> Path:
    return Path(os.environ["TABLES"]) / f"{model.table}.csv"


def tall_table(num_rows: int, num_groups: int = 100) -> pd.DataFrame:
    """Simulated for `TALL`. Its columns are continuous, so no two rows can be merged."""
    rng = np.random.default_rng(0)
    x, g = rng.normal(size=(3, num_rows)), rng.integers(num_groups, size=num_rows)
    log_odds = -0.5 + np.array([0.8, -0.4, 0.2]) @ x + rng.normal(0, 0.7, num_groups)[g]
    y = (rng.logistic(size=num_rows) < log_odds).astype(int)
    return pd.DataFrame({"y": y, "x1": x[0], "x2": x[1], "x3": x[2], "g": g})
