"""Whether the weights can be trusted, and whether an estimate has settled."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mcjax._core.space import as_columns
from mcjax._engine.arrays import PyTree, to_host
from mcjax._engine.chunks import map_once
from mcjax._results import averages, pareto, policy
from mcjax._results.estimate import Estimate
from mcjax._results.samples import Samples
from mcjax.ctbn import Posterior
from mcjax.plot._canvas import ALARM, GREY, REFERENCE, Axes, flag, legend, panel, panels, plain
from mcjax.plot._draws import as_samples, check_has_weight

_DECADES_SHOWN = 6  # below the mean weight; lighter draws count for nothing
_FEWEST_DRAWS, _NUM_POINTS = 25, 200


def weights(samples: Samples | Posterior, *, ax: Any = None) -> np.ndarray:
    """Three views of the raw weights. Returns their axes.

    The first is their histogram. The second shows how few draws carry the weight: equal weights
    give the diagonal. The third is their tail, beside the heaviest that can be trusted. Points
    that stay to the right of that curve mean that a few draws dominate.

    Args:
        samples: `Samples`, or the result of `ctbn.importance_sample`.
        ax: Three axes.

    Example:
        >>> import jax, mcjax
        >>> target = mcjax.Target(lambda x: -(x**2) / 2, init=0.0)
        >>> proposal = mcjax.distributions.StudentT(4, 0.0, 2.0)
        >>> samples = mcjax.importance_sample(jax.random.key(0), target, proposal, 1000)
        >>> len(mcjax.plot.weights(samples))
        3
    """
    if isinstance(samples, Posterior):
        check_has_weight(samples)
    else:
        samples = as_samples("samples", samples)
    axes = panels(ax, 3, (3.1, 2.5), columns=3)
    log_weights = np.sort(np.nan_to_num(samples.log_weights, neginf=-np.inf, posinf=1e300))[::-1]
    relative = np.exp(pareto.normalize(log_weights)) * log_weights.size
    _draw_histogram(axes[0], relative)
    _draw_concentration(axes[1], relative, float(samples.ess))
    _draw_tail(axes[2], relative, float(samples.pareto_k))
    flag(axes[2], samples.reliable)
    return axes


def _draw_histogram(ax: Axes, relative: np.ndarray) -> None:
    shown = relative[relative > 10.0**-_DECADES_SHOWN]
    edges = np.geomspace(min(shown[-1], 0.1) / 1.1, max(shown[0], 10) * 1.1, 42).tolist()
    ax.hist(shown, edges, histtype="stepfilled", facecolor=("C0", 0.35), edgecolor="C0")
    ax.set(xscale="log", xlabel="weight / mean weight", ylabel="draws")
    negligible = 1 - shown.size / relative.size
    near_zero = f", {negligible:.0%} near 0" if negligible > 0.005 else ""
    _headline(ax, f"{relative.size:,} draws{near_zero}")


def _draw_concentration(ax: Axes, relative: np.ndarray, ess: float) -> None:
    ranks = np.unique(np.geomspace(1, relative.size, 2 * _NUM_POINTS).round().astype(int))
    shares = np.append(0, np.cumsum(relative)[ranks - 1]) / relative.size
    ax.plot(100 * np.append(0, ranks) / relative.size, 100 * shares, color="C0")
    ax.plot([0, 100], [0, 100], label="equal weights", **REFERENCE)
    ax.set(xlabel="heaviest draws (%)", ylabel="their share of the weight (%)")
    _headline(ax, f"ESS {ess:,.0f}")
    legend(ax, loc="lower right")


def _draw_tail(ax: Axes, relative: np.ndarray, k: float) -> None:
    tail = relative[: pareto.tail_length(relative.size) + 1]
    tail = tail[tail > 0]
    ranks = np.arange(1, tail.size + 1)
    limit = float(policy.pareto_k_limit(relative.size, relative / relative.size))
    ax.loglog(tail, ranks, ".", color="C0", markersize=4)
    if np.isfinite(k) and limit > 0:
        # The generalised Pareto of the limiting shape that has the tail's start and median.
        growth = ((tail.size / ranks) ** limit - 1) / (2**limit - 1)
        curve = tail[-1] + (np.median(tail) - tail[-1]) * growth
        ax.plot(curve, ranks, "--", color=ALARM, linewidth=1.2, label=f"limit, k = {limit:.2f}")
    ax.set(xlabel="weight / mean weight", ylabel="draws at least this heavy")
    ax.tick_params(which="minor", labelbottom=False, labelleft=False)
    low, high = ax.get_xlim()
    ax.set_xlim(np.clip(low, 10.0**-_DECADES_SHOWN, 0.8), max(high, 12))
    _headline(ax, f"Pareto k {k:.2f}" if k > -np.inf else "No tail")
    legend(ax)


def _headline(ax: Axes, text: str) -> None:
    ax.set_title(text, loc="left", fontsize="medium")


def convergence(
    result: Samples | Sequence[Estimate],
    f: Callable[[PyTree], Any] | None = None,
    *,
    truth: float | None = None,
    level: float = 0.95,
    label: str | None = None,
    ax: Any = None,
) -> Axes:
    """An estimate and its error band as the sample grows. Returns the axes.

    Jumps that keep coming are the mark of heavy-tailed weights. An unreliable estimate gets no
    band. Draws that came in replicates are added a whole replicate at a time.

    Args:
        result: `Samples`, or a list with a scalar `Estimate` for each of several budgets.
        f: For `Samples`, the scalar function to average. By default the log evidence is shown.
        truth: A value to mark with a line.
        level: The confidence level of the band.
        label: A name for the legend. To compare methods, draw each on the same axes.
        ax: The axes.

    Example:
        >>> import jax, mcjax
        >>> normal, key = mcjax.distributions.Normal(), jax.random.key(0)
        >>> runs = [mcjax.expectation(key, normal, jax.numpy.cos, n) for n in (100, 10_000)]
        >>> mcjax.plot.convergence(runs, truth=0.6065).get_xlabel()
        'evaluations'
    """
    if isinstance(result, Samples):
        estimates = _running_estimates(result, f)
        axis_labels = {"xlabel": "draws", "ylabel": "log evidence" if f is None else "estimate"}
    else:
        estimates = _as_estimates(result, f)
        axis_labels = {"xlabel": "evaluations", "ylabel": "estimate"}
    costs, values = np.array([(float(e.num_evaluations), float(e)) for e in estimates]).T
    trusted = np.array([e.reliable for e in estimates])
    lower, upper = np.array([e.interval(level) for e in estimates], np.float64).T

    ax = panel(ax)
    if label is not None:
        label = plain(label) if trusted[-1] else f"{plain(label)} (unreliable)"
    else:
        flag(ax, trusted[-1])
    marker = "o" if len(estimates) < _NUM_POINTS / 5 else ""
    (line,) = ax.plot(costs, values, marker=marker, markersize=3, linewidth=1.4, label=label)
    ax.fill_between(costs, lower, upper, trusted, color=line.get_color(), alpha=0.2, linewidth=0)
    if truth is not None:
        ax.axhline(float(truth), label="truth", **REFERENCE | {"color": GREY})
    ax.set(xscale="log" if costs[-1] > 20 * costs[0] else ax.get_xscale(), **axis_labels)
    legend(ax)
    return ax


def _as_estimates(result: Any, f: Any) -> list[Estimate]:
    items = list(result) if np.iterable(result) else []
    if not items or not all(isinstance(item, Estimate) for item in items):
        raise TypeError(
            f"result must be Samples or a list of Estimates, not {type(result).__name__}. An "
            "Estimate keeps no draws, so make several, each with a larger num_samples."
        )
    if f is not None:
        raise TypeError("f applies only to Samples. These Estimates are already averages.")
    if any(getattr(item.value, "shape", None) != () for item in items):
        raise ValueError("Each Estimate in result must be of one scalar.")
    return sorted(items, key=lambda item: float(item.num_evaluations))


@np.errstate(all="ignore")
def _running_estimates(result: Samples, f: Any) -> list[Estimate]:
    """What the first n draws give, for growing n, under the verdict on all of them."""
    samples = as_samples("result", result)
    if f is None and (np.isnan(samples.log_evidence.value) or samples.log_bound is not None):
        raise ValueError("These weights do not give the evidence. Pass f, a function to average.")
    checks = (result.log_evidence if f is None else result.expect(f)).checks
    values = None if f is None else as_columns(to_host(map_once(f, result.draws)))
    if values is not None and values.shape[1] != 1:
        raise ValueError(f"f must return one scalar, not {values.shape[1]} numbers.")

    def of_first(count: int, replicates: int | None) -> Estimate:
        if values is None:
            value, error = averages.log_mean(samples.log_weights[:count], replicates)
            error = np.hypot(error, samples._origin.evidence_error or 0.0)
        else:
            shares = samples.weights[:count] / samples.weights[:count].sum()
            (value,), deviations = averages.centre(shares, values[:count])
            (error,) = averages.standard_error(shares, deviations, replicates)
        return Estimate(value, error, count, checks, None, replicates)

    total, blocks = samples.weights.size, samples.num_replicates
    if blocks is not None:  # with under four, Student's t would make the band swamp the plot
        return [of_first(n * (total // blocks), n) for n in range(min(4, blocks), blocks + 1)]
    counts = np.geomspace(min(_FEWEST_DRAWS, total), total, _NUM_POINTS).round().astype(int)
    return [of_first(count, None) for count in np.unique(counts)]
