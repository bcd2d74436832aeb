"""The formulas, by their names in `r_fits.json`."""

import os
from pathlib import Path

import pandas as pd

from benchmarks.references import r_fit
from mcjax import Target, glm

_CHICKS = "weight ~ Time*factor(Diet) + (Time | Chick)"
_FRUITS = "total.fruits ~ factor(nutrient)*amd + factor(rack) + status + (1 | popu/gen)"
_JAWS = "distance ~ I(age - 11)*Sex + (1 | Subject)"
_CRASH = "accel ~ s(times, k=20)"
_WAVE = "sin(2 * pi * Time) + cos(2 * pi * Time)"

MODELS = {
    "chick_slopes": (_CHICKS, "gaussian"),
    "oats_nested": ("yield ~ nitro + Variety + (1 | Block/Variety)", "gaussian"),
    "penicillin_crossed": ("diameter ~ 1 + (1 | plate) + (1 | sample)", "gaussian"),
    "arabidopsis_nb": (_FRUITS, "negative_binomial"),
    "arabidopsis_zinb": (_FRUITS, "zero_inflated_negative_binomial"),
    "arabidopsis_hurdle": ([_FRUITS, "zero ~ factor(nutrient)"], "hurdle_negative_binomial"),
    "wine_ordinal": ("rating ~ temp + contact + (1 | judge)", "ordinal"),
    "chick_gamma": (_CHICKS, "gamma"),
    "chick_lognormal": (_CHICKS, "lognormal"),
    "petrol_beta": ("I(Y / 100) ~ EP + (1 | No)", "beta"),
    "orthodont_lmm": ("distance ~ age*Sex + (age | Subject)", "gaussian"),
    "orthodont_t": (_JAWS, "student_t"),
    "orthodont_hetero": ([_JAWS, "noise ~ Sex"], "gaussian"),
    "kidney_weibull_nofrailty": ("time | cens(status == 0) ~ age + sex", "weibull"),
    "mcycle_smooth": (_CRASH, "gaussian"),
    "mcycle_gaulss": ([_CRASH, "noise ~ s(times)"], "gaussian"),
    "bcg_meta": ("yi | se(sqrt(vi)) ~ ablat + (1 | trial)", "gaussian"),
    "konstantopoulos_meta3": ("yi | se(sqrt(vi)) ~ 1 + (1 | district/school)", "gaussian"),
    "ovary_ar1": (f"follicles ~ {_WAVE} + (1 | Mare) + ar1(visit | Mare)", "gaussian"),
    "ces11_mrp": (
        "abortion ~ gender + urban + (1 | province) + (1 | education) + (1 | importance)",
        "bernoulli",
    ),
}

# The table, formula and family of four more, which have no fit from R.
TEXTBOOK = {
    "sleepstudy": ("sleepstudy", "Reaction ~ Days + (Days | Subject)", "gaussian"),
    "cbpp": ("cbpp", "incidence | trials(size) ~ C(period) + (1 | herd)", "binomial"),
    "toenail": ("toenail", "outcome ~ treatment * month + (1 | ID)", "bernoulli"),
    "verbagg": (
        "VerbAgg",
        "r2 ~ Anger + Gender + btype + situ + (1 | id) + (1 | item)",
        "bernoulli",
    ),
}


def load(name: str) -> Target:
    stem, formula, family = TEXTBOOK.get(name) or (Path(r_fit(name)["table"]).stem, *MODELS[name])
    table = pd.read_csv(Path(os.environ["TABLES"]) / f"{stem}.csv")
    if "Mare" in table:  # nlme's corAR1 counts the rows of a group
        table["visit"] = table.groupby("Mare").cumcount()
    return glm.regression(formula, table, family=family)
