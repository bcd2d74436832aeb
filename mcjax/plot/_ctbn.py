"""Paths and marginals of a continuous-time Bayesian network, with what was observed."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mcjax._core.validation import as_count
from mcjax.ctbn import ExactPosterior, Network, Paths, Posterior
from mcjax.ctbn._evidence.schedule import Schedule, as_schedule
from mcjax.ctbn._model.network import variable_index
from mcjax.plot._canvas import INK, Axes, flag, legend, note_left_out, panels, plain, pyplot
from mcjax.plot._draws import check_has_weight, representatives

_MOST_VARIABLES, _NUM_TIMES = 10, 120


def ctbn_timeline(
    paths: Paths | Posterior,
    *,
    evidence: Any = None,
    names: str | Sequence[str] | None = None,
    num_paths: int = 20,
    ax: Any = None,
) -> np.ndarray:
    """Paths as stripes coloured by state, with a panel for each variable. Returns their axes.

    Observations are marked above each panel: a dot for an instant, and a bar for an interval.
    A set of states gets a white dot or a thin bar.

    Args:
        paths: `Paths`, of which the first are shown, or the result of `ctbn.importance_sample`,
            whose paths are chosen by weight.
        evidence: Observations to mark; by default those of the result.
        names: Variables; by default the first 10.
        num_paths: The most paths to show.
        ax: One axes for each variable.

    Example:
        >>> import jax, mcjax
        >>> paths = mcjax.ctbn.simulate(jax.random.key(0), mcjax.ctbn.strong_cycle(2), 50.0, 5)
        >>> [ax.get_ylabel() for ax in mcjax.plot.ctbn_timeline(paths)]
        ['X1', 'X2']
    """
    if not isinstance(paths, Paths | Posterior):
        raise TypeError(
            "paths must come from ctbn.simulate or ctbn.importance_sample, not be "
            f"{type(paths).__name__}."
        )
    model, count = paths.model, as_count("num_paths", num_paths)
    if isinstance(paths, Posterior):
        check_has_weight(paths)
        shown = paths.paths[representatives(np.asarray(paths.weights), count)]
        schedule = paths._schedule
    else:
        shown, schedule = paths[:count], as_schedule(model, [], paths.horizon)
    if evidence is not None:
        schedule = as_schedule(model, evidence, paths.horizon)
    height = 0.55 if len(shown) == 1 else 0.95
    chosen, axes = _panel_per_variable(model, names, paths.horizon, height, ax)
    jumps = shown.jump_table()
    for name, panel in zip(chosen, axes, strict=True):
        for row in range(len(shown)):
            starts = np.append(
                0, jumps["time"][(jumps["path"] == row) & (jumps["variable"] == name)]
            )
            states = shown[row].state_at(name, starts, as_index=True)[0]
            spans = list(zip(starts, np.diff(starts, append=paths.horizon), strict=True))
            stripe = 1 - (row + 1) / len(shown), 1 / len(shown)
            colours = [_colour(state) for state in states]
            panel.broken_barh(spans, stripe, facecolors=colours, linewidth=0, antialiased=False)
        _mark_evidence(panel, schedule, variable_index(model, name), 1.25)
        panel.set(ylim=(-0.05, 1.5), yticks=[])
        panel.spines[["left", "top", "right"]].set_visible(False)
        _state_legend(panel, model, name)
    flag(axes[0], paths.reliable)
    return axes


def ctbn_marginals(
    posterior: Posterior | ExactPosterior,
    *,
    exact: ExactPosterior | None = None,
    names: str | Sequence[str] | None = None,
    ax: Any = None,
) -> np.ndarray:
    """The probability of each state over time, with a panel for each variable. Returns their axes.

    Bands are 95% intervals for the Monte Carlo error, and an unreliable result gets none.
    Observations are marked above each panel: a dot for an instant, and a bar for an interval.
    A set of states gets a white dot or a thin bar.

    Args:
        posterior: The result of `ctbn.importance_sample` or of `ctbn.exact`.
        exact: The result of `ctbn.exact`, to draw over it.
        names: Variables; by default the first 10.
        ax: One axes for each variable.

    Example:
        >>> import mcjax
        >>> truth = mcjax.ctbn.exact(mcjax.ctbn.strong_cycle(2), [(10.0, "X1", 1)], 20.0)
        >>> len(mcjax.plot.ctbn_marginals(truth, names="X2"))
        1
    """
    if not isinstance(posterior, Posterior | ExactPosterior):
        raise TypeError(
            "posterior must come from ctbn.importance_sample or ctbn.exact, not be "
            f"{type(posterior).__name__}."
        )
    if not isinstance(exact, ExactPosterior | None):
        raise TypeError(f"exact must come from ctbn.exact, not be {type(exact).__name__}.")
    model, schedule, horizon = posterior.model, posterior._schedule, posterior.horizon
    chosen, axes = _panel_per_variable(model, names, horizon, 1.3, ax)
    # The curves have corners at observations, and steps at observed jumps.
    steps = schedule.times[schedule.jumps.any(axis=1)]
    corners = schedule.times if len(schedule.times) < _NUM_TIMES else steps
    times = np.unique([*np.linspace(0, horizon, _NUM_TIMES), *corners, *steps, *steps * (1 - 1e-9)])
    for name, panel in zip(chosen, axes, strict=True):
        estimate = posterior.marginal(name, times)
        lower, upper = np.clip(estimate.interval(), 0, 1)
        for state, curve in enumerate(np.asarray(estimate.value).T):
            colour = _colour(state)
            panel.plot(times, curve, color=colour, linewidth=1.8)
            if estimate.reliable:
                band = lower[:, state], upper[:, state]
                panel.fill_between(times, *band, color=colour, alpha=0.3, linewidth=0)
        others = []
        if exact is not None:
            truth = exact.marginal(name, times).value
            others = panel.plot(times, truth, "--", color=INK, linewidth=0.7, label="exact")[:1]
        _mark_evidence(panel, schedule, variable_index(model, name), 1.16)
        panel.set(ylim=(-0.04, 1.28), yticks=[0, 0.5, 1])
        panel.spines["left"].set_bounds(0, 1)
        _state_legend(panel, model, name, others)
    flag(axes[0], posterior.reliable)
    return axes


def _panel_per_variable(
    model: Network, names: Any, horizon: float, height: float, ax: Any
) -> tuple[list[str], np.ndarray]:
    chosen = model.names[:_MOST_VARIABLES] if names is None else names
    chosen = [chosen] if isinstance(chosen, str) else list(chosen)
    if not chosen:
        raise ValueError("names is empty. Name a variable, or pass None for all of them.")
    for name in chosen:
        variable_index(model, name, " in names")
    axes = panels(ax, len(chosen), (8.0, height), sharex=True)
    for name, panel in zip(chosen, axes, strict=True):
        panel.set_ylabel(plain(name), rotation=0, ha="right", va="center")
        panel.set_xlim(-0.01 * horizon, 1.01 * horizon)
    axes[-1].set_xlabel("time")
    if names is None and ax is None:
        note_left_out(axes[0], len(chosen), len(model.names))
    return chosen, axes


def _colour(state: int) -> str:
    """The first state, usually "off" or "absent", recedes."""
    return "#bcc5cd" if state == 0 else f"C{state - 1}"


def _mark_evidence(ax: Axes, schedule: Schedule, i: int, height: float) -> None:
    times, after, during = schedule.times, schedule.after[:, i], schedule.during[:, i]
    colours = np.array([_colour(m.argmax()) if m.sum() == 1 else "white" for m in after])
    held, watched = schedule.held[:, i], ~during.all(axis=1)
    bars = np.full(watched.sum(), height), times[:-1][watched], times[1:][watched]
    bar_colours = np.where(held, colours[:-1], INK)[watched].tolist()
    ax.hlines(*bars, colors=bar_colours, linewidth=np.where(held, 4, 1)[watched].tolist() or 4)
    # Other variables' observations cut an interval into segments; only its start is news.
    goes_on = watched & (during == after[1:]).all(axis=1) & ~schedule.jumps[1:, i]
    is_new = schedule.seen[:, i] & ~np.append(False, goes_on)
    dots = times[is_new], np.full(is_new.sum(), height)
    ax.scatter(*dots, 24, colours[is_new].tolist(), edgecolors=INK, linewidths=0.7, zorder=3)


def _state_legend(ax: Axes, model: Network, name: str, others: Sequence[Any] = ()) -> None:
    swatches = [
        pyplot().Rectangle((0, 0), 1, 1, color=_colour(i), label=plain(state))
        for i, state in enumerate(model.variables[name].states)
    ]
    handles = [*swatches, *others]
    legend(ax, beside=True, handles=handles, ncols=-(-len(handles) // 4), labelspacing=0.15)
