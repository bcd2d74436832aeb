"""A row's score from a fit without it."""

import numpy as np

from mcjax._assess.scores import Score, is_sound
from mcjax._core.density import Density
from mcjax._engine.arrays import PyTree, logsumexp
from mcjax._engine.progress import Progress
from mcjax._infer.driver import solve
from mcjax._methods.contract import Options
from mcjax._results import averages, pareto
from mcjax._results.budget import Limits
from mcjax._results.observations import Terms
from mcjax._results.samples import Samples

_ESS = 2000  # for an error of about 0.02 in the score


def refit_score(
    rng: np.random.Generator,
    left_out: Density,
    terms: Terms,
    row: int,
    whole: Samples,
    starts: list[PyTree],
) -> Score | str:
    """The score, or a sentence that says why there is none.

    It is both the refit's mean likelihood of the row, and the ratio of the two evidences. The more
    precise is taken: for an outlier that is the ratio, since the mean rests on a far tail.
    """
    with Progress(False, unit="evaluations") as meter:
        fit = solve(rng, left_out, Options(_ESS), Limits(), meter, starts)
    if not fit.reliable:
        return f"The fit without row {row} is unreliable: {fit.problems[0]}"
    scores = []
    if whole.log_evidence.reliable and fit.log_evidence.reliable:
        ours, theirs = whole.log_evidence, fit.log_evidence
        errors = float(theirs.stderr) ** 2, float(ours.stderr)
        scores.append(Score(float(ours.value) - float(theirs.value), 0.0, *errors))
    before = np.asarray(pareto.normalize(fit.log_weights))
    likelihoods = terms.given(fit.draws)(row, 1)[0]
    after = np.where(before > -np.inf, before + likelihoods, -np.inf)
    shares = np.asarray(pareto.normalize(after))
    if is_sound(shares, before):
        influence = (np.exp(shares) - np.exp(before))[:, None]
        error = averages.standard_error(np.ones(len(shares)), influence, fit.num_replicates)
        scores.append(Score(float(logsumexp(after)), variance=float(error[0]) ** 2))
    if not scores:
        return f"Row {row} lies far out in the fit without it, and there is no evidence to go by."
    return min(scores, key=lambda score: score.variance + score.shared_error**2)
