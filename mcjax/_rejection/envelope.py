"""A proposal for rejection sampling, built from the mixture that `infer` would use.

Importance sampling cares about the average of p/q, and rejection about its maximum, which
lies in the tails. So the mixture keeps its shape, and takes the low df and the width that
make the maximum least. In one dimension, `steps.py` then usually does better.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._core.density import Density
from mcjax._core.evaluator import Evaluator
from mcjax._distributions.bits import open_uniform
from mcjax._distributions.joint import Joint
from mcjax._distributions.pushforward import Pushforward
from mcjax._distributions.stepped import Stepped
from mcjax._distributions.t_mixture import TMixture
from mcjax._engine.arrays import Array, Key, PyTree, invert_lower, logsumexp, to_device, to_host
from mcjax._engine.records import record, replace, static
from mcjax._importance.population import adapt, first_round
from mcjax._objectives.joint import JointDensity
from mcjax._optimize.modes import find_modes
from mcjax._optimize.peaks import Gaussians
from mcjax._optimize.rays import line_starts
from mcjax._rejection.bound import Envelope, Pool, climb, judge, rays
from mcjax._rejection.steps import step_envelope
from mcjax._results.policy import rounding_check
from mcjax._results.rounding import measure_rounding
from mcjax._results.verdict import problem

# With the nats of bound that each must save: a heavier tail is safer, and quicker to draw.
_DF_HANDICAPS = {1: 0.0, 2: 0.0, 4: 0.15, 8: 0.25, 16: 0.35}
_STRETCHES, _REFINEMENTS = np.exp2(np.arange(-3, 5) / 3), np.exp2(np.arange(-4, 5) / 16)
_FITTING_EVALUATIONS = 1_000_000  # with room for the look for spikes, in four dimensions
_SCATTERED = 2048
_LINE_WORK, _LINE_POINTS = 2**22, (2**12, 2**16)  # entries; the most points cost a few milliseconds
_EXCHANGES = 3
_MARGIN = 0.01  # nats; it costs 1% of the draws and spares most restarts


def build_envelope(rng: np.random.Generator, target: Density, hints: list[PyTree]) -> Envelope:
    """A proposal and its bound. `hints` are draws at which an earlier bound failed."""
    evaluator = JointDensity(target)
    space = evaluator.space
    starts = np.stack([evaluator.start(), *map(space.unconstrain, to_host(hints))])
    starts = starts[np.isfinite(starts).all(axis=1)]
    with evaluator.meter.limited_to(_FITTING_EVALUATIONS):
        modes = find_modes(rng, evaluator, starts)
        if space.dim == 1 and modes.peaks and not modes.is_improper:
            # Steps propose nothing far from the known mass, so no violation would reveal a hill.
            count = int(np.clip(_LINE_WORK // evaluator.plan.footprint, *_LINE_POINTS))
            if (hills := line_starts(evaluator, Gaussians.on(modes.peaks), count)).size:
                modes, starts = modes.extended(evaluator, hills) or modes, np.r_[starts, hills]
        shape = adapt(rng, evaluator, *first_round(rng, evaluator, modes.peaks)).mixture
    heaviest = np.argmax(shape.log_shares)
    centre, factor = shape.locs[heaviest], shape.factors[heaviest]

    peaks = [peak for peak in (modes.highest, *modes.peaks) if peak is not None]
    known = np.concatenate([starts, [peak.position for peak in peaks]])
    flat = [peak.flat_direction for peak in peaks if peak.flat_direction is not None]
    towards = np.vstack([known - centre, *flat])
    # Radii on every scale: in many dimensions the draws alone keep to a thin shell.
    standard = rng.standard_normal((_SCATTERED, shape.dim)) * rng.lognormal(0, 1, (_SCATTERED, 1))
    scattered = shape.place(rng.integers(shape.size, size=_SCATTERED), standard)
    z = [known, shape.draw(rng, _SCATTERED // 2), scattered, rays(rng, centre, factor, towards)]
    points, densities = Pool.of(evaluator, np.concatenate(z))
    for _ in range(_EXCHANGES):  # each ascent finds peaks that the next choice allows for
        mixture = _tightest(shape, points, densities)
        ratio = _Ratio(evaluator, mixture)
        expected = Pool(points, densities - mixture.log_prob(points))
        pool = climb(rng, ratio, expected, known)
        if pool.ratios.max() < expected.ratios.max() + 0.05:
            break
        points, densities = pool.z, pool.ratios + mixture.log_prob(pool.z)
        densities = np.where(np.isfinite(densities), densities, -np.inf)
    log_bound, unbounded = judge(ratio, space, pool, centre, np.linalg.norm(factor, axis=1))

    rounding = measure_rounding(evaluator, centre, factor)
    checks = (
        unbounded,
        rounding_check(np.asarray(rounding)),
        problem(
            np.bool_(not modes.is_exhaustive),
            "The search for modes was still finding more, so the proposal may miss some. Remove "
            "the symmetry behind them, or pass a proposal.",
        ),
    )
    fitted: Stepped | TMixture = _QuickMixture(**vars(mixture), df=int(mixture.dfs[0]))
    # Steps leave no slack, so they are not for a density that has already held a surprise.
    if space.dim == 1 and not hints and np.isfinite(log_bound):
        steps = step_envelope(evaluator, shape, pool.z, pool.ratios + mixture.log_prob(pool.z))
        if steps is not None and steps[1] < log_bound:
            fitted, log_bound = steps
    proposal = Joint.of("proposal", Pushforward(to_device(fitted), target.space), like=target.init)
    return Envelope(
        proposal, log_bound + _MARGIN + rounding, checks, evaluator.meter.num_evaluations
    )


def _tightest(shape: TMixture, z: Array, densities: Array) -> TMixture:
    """The df and width under which the largest ratio among these points is least."""
    z, densities = z[densities > -np.inf], densities[densities > -np.inf]
    radii = (shape.whiten(z) ** 2).sum(axis=1)

    def candidate(df: int, stretch: float) -> TMixture:
        return replace(shape, factors=stretch * shape.factors, dfs=np.full(shape.size, float(df)))

    def cost(choice: tuple[int, float]) -> float:
        log_proposal = logsumexp(candidate(*choice).log_joint(radii / choice[1] ** 2), axis=0)
        return np.nanmax(densities - log_proposal) + _DF_HANDICAPS[choice[0]]

    best = min(itertools.product(_DF_HANDICAPS, _STRETCHES), key=cost)
    return candidate(*min(((best[0], best[1] * factor) for factor in _REFINEMENTS), key=cost))


class _Ratio:
    """log p − log q and its derivatives, with nothing more to compile."""

    def __init__(self, evaluator: Evaluator, mixture: TMixture) -> None:
        self._evaluator, self._mixture = evaluator, mixture

    def values(self, points: Array) -> Array:
        return self._evaluator.values(points) - self._mixture.log_prob(points)

    def derivatives(self, points: Array) -> tuple[Array, Array, Array]:
        mixture, dfs = self._mixture, self._mixture.dfs[:, None]
        whiteners, white = invert_lower(mixture.factors), mixture.whiten(points)
        radii = (white**2).sum(axis=1)
        joint = mixture.log_joint(radii)
        log_proposal = logsumexp(joint, axis=0)
        shares, pull = np.exp(joint - log_proposal), (dfs + mixture.dim) / (dfs + radii)
        slopes = -pull[:, None] * (whiteners.mT @ white)  # of each component, (K, dim, n)
        slope = np.einsum("kn,kin->ni", shares, slopes)
        curvature = (
            np.einsum("kn,kin,kjn->nij", shares * (1 + 2 / (dfs + mixture.dim)), slopes, slopes)
            - np.einsum("kn,kij->nij", shares * pull, whiteners.mT @ whiteners)
            - slope[:, :, None] * slope[:, None]
        )
        value, gradient, hessian = self._evaluator.derivatives(points)
        return value - log_proposal, gradient - slope, hessian - curvature


@record
class _QuickMixture(TMixture):
    """A mixture whose df is 1 or even, so that its draws need no rejection loop of their own."""

    df: int = static()

    def draw(self, source: Array | np.random.Generator, count: int) -> Array:
        assert not isinstance(source, np.random.Generator), "it is drawn from only in kernels"
        choice_key, key = jax.random.split(source)
        chosen = self.choose(jax.random.uniform(choice_key, (count,)))
        return self.place(chosen, self._standard(key, count))

    def log_prob(self, z: Array) -> Array:
        if self.size > 1:
            return super().log_prob(z)
        # One logarithm for each draw, where the general form takes two and an exponential.
        radii = (self.whiten(z.reshape(-1, self.dim))[0] ** 2).sum(axis=0).reshape(z.shape[:-1])
        at_centre = self.log_joint(jnp.zeros((1, 1)))[0, 0]
        return at_centre - (self.df + self.dim) / 2 * jnp.log(1 + radii / self.df)

    def _standard(self, key: Key, count: int) -> Array:
        if (self.dim, self.df) == (1, 2):  # its quantile function is algebraic
            u = open_uniform(key, (count, 1))
            return (2 * u - 1) / jnp.sqrt(2 * u * (1 - u))
        normal_key, radius_key = jax.random.split(key)
        if self.df == 1:
            chi_square = jax.random.normal(radius_key, (count,)) ** 2
        else:
            chi_square = -2 * jnp.log(open_uniform(radius_key, (self.df // 2, count)).prod(axis=0))
        stretch = jnp.sqrt(self.df / chi_square)
        return jax.random.normal(normal_key, (count, self.dim)) * stretch[:, None]
