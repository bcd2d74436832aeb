"""`regression`: a `Target` from a formula and a table."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax

from mcjax._core.density import Density
from mcjax._core.target import Target
from mcjax._engine.entry import entry_point
from mcjax._engine.records import initialize, record, replace, static
from mcjax._engine.staging import Held
from mcjax.glm._families import as_family
from mcjax.glm._families.family import Family
from mcjax.glm._formula.columns import Frame
from mcjax.glm._formula.language.expressions import Interpreter
from mcjax.glm._formula.remarks import Review
from mcjax.glm._formula.specification import Specification
from mcjax.glm._model.density import Rows, log_posterior
from mcjax.glm._model.regression import Needs, Regression


@entry_point
def regression(
    formula: str | Sequence[str],
    data: Any,
    *,
    family: str | Family = "gaussian",
    priors: Mapping[str, Any] | None = None,
    link: str | None = None,
    structures: Mapping[str, Any] | None = None,
) -> Target:
    """A regression with any group effects, smooths, series or maps, written as in lme4 and brms.

    Print the model to see its priors, and fit it with `infer`. No row is ever dropped: a missing
    or impossible value in a column that the formula uses is an error that says where it is.

    Args:
        formula: Such as `"y ~ x * treatment + s(age) + offset(log(time)) + (1 + x | site)"`.
            Other terms are `ar1(t | g)` and `bym2(area)`. After a bar the response takes
            `trials(n)`, `weights(w)`, `se(s)`, `cens(c)` and `trunc(lower=, upper=)`. A list has
            the response's formula first, and then one for any other parameter, as in
            `["y ~ x", "noise ~ x"]`.
        data: A pandas or polars frame, or a dict of columns.
        family: "gaussian", "student_t", "lognormal", "gamma", "weibull", "exponential", "beta",
            "bernoulli", "binomial", "beta_binomial", "poisson", "negative_binomial", "ordinal" or
            "categorical"; "zero_inflated_poisson" or "zero_inflated_negative_binomial";
            "hurdle_poisson", "hurdle_negative_binomial", "hurdle_gamma" or "hurdle_lognormal"; or
            a `Family` of your own.
        priors: Distributions by the names that the model prints, or for a whole leaf such as
            "coefficients" or "sd(site)". One for a scale is cut off at zero. For "cor(site)",
            give the shape of an LKJ distribution. The defaults follow the data's units. One for
            "Intercept" applies where every column is zero; to replace the default where it
            applies, name it "Intercept at the average row".
        link: "identity", "log", "logit", "probit" or "cloglog", where it suits the family.
        structures: By column: the pairs of neighbours for `bym2(area)`, or a frame with the known
            covariance of the levels of `(1 | species)`. Both are matched by label.

    Example:
        >>> import mcjax
        >>> plots = {"crop": [4.1, 5.2, 6.3, 6.9, 3.0, 4.4], "field": list("aabbcc")}
        >>> mcjax.glm.regression("crop ~ 1 + (1 | field)", plots)
        crop ~ 1 + (1 | field)
        Family gaussian, with the identity link. 6 rows; 3 levels of field.
        Parameters:
          Intercept            Mean of crop
          noise                Sd of crop about its mean
          sd(Intercept|field)  Sd of Intercept between levels of field
        Priors:
          Intercept            Normal(4.983, 3.309) at the average row
          noise                Exponential with mean 1.323
          sd(Intercept|field)  Exponential with mean 1.323
    """
    return FormulaModel(formula, data, as_family(family, link), priors, structures)


@record
class FormulaModel(Regression):
    """A `Target` that remembers its formula, so that it can read new rows."""

    _specification: Held = static()
    _review: Review = static()

    def __init__(
        self, formula: Any, table: Any, family: Family, priors: Any, structures: Any
    ) -> None:
        reader = Interpreter(Frame("data", table))
        known = Specification(formula, reader, family, priors, structures)
        parameters = known.parameters
        Target.__init__(
            self,
            log_posterior,
            parameters.init,
            args=(known.data(reader),),
            constraints=parameters.constraints,
            names=[name for leaf in sorted(parameters.names) for name in parameters.names[leaf]],
            latent=parameters.latent,
        )
        review = Review(jax.tree.structure(self._args), parameters.default_scales)
        initialize(self, _specification=Held(known), _review=review, _risk=known.risk)

    @property
    def specification(self) -> Specification:
        return self._specification.value

    @property
    def _response(self) -> str:
        return self.specification.responses.name

    @property
    def _levels(self) -> tuple[str, ...] | None:
        levels = self.specification.responses.levels
        return None if levels is None else tuple(level.label for level in levels)

    @property
    def _row_labels(self) -> Any:
        return self.specification.row_labels

    def _new_rows(self, name: str, table: Any, needs: Needs) -> tuple[Rows, list[str]]:
        table = self.specification.table if table is None else table
        reader = Interpreter(Frame(name, table), self.specification.main.design.learned)
        return self.specification.new_rows(reader, needs), reader.remarks

    def _staged(self) -> Density:
        density, remarks = Regression._staged(self), self.specification.remarks
        return replace(
            density,
            remarks=remarks,
            review=self._review,
            has_own_latents=True,
            leading=self.specification.parameters.leading,
        )

    def __repr__(self) -> str:
        return self.specification.text
