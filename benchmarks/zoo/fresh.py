"""Ten more structures from public examples, on which nothing was tuned. All data are simulated."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.nn import logsumexp
from numpyro import factor, sample
from scipy.special import expit

MODELS = {}


def case(build):
    MODELS[build.__name__] = build
    return build


@case
def admissions():
    # NumPyro examples/ucbadmit.py: correlated, non-centred effects of six departments.
    rng = np.random.default_rng(21)
    department, male = np.repeat(np.arange(6), 2), np.tile([1.0, 0.0], 6)
    applied = rng.integers(25, 800, 12)
    admitted = rng.binomial(applied, expit(rng.normal(-0.5, 1.3, 6)[department] - 0.15 * male))

    def model(department, male, applied, admitted):
        centre = sample("centre", dist.Normal(0, jnp.array([4.0, 1.0])))
        root = sample("sds", dist.HalfNormal(jnp.ones(2)))[:, None]
        root *= sample("root", dist.LKJCholesky(2, 2))
        lines = centre + sample("raw", dist.Normal().expand([6, 2])) @ root.T
        odds = lines[department, 0] + lines[department, 1] * male
        sample("admitted", dist.Binomial(applied, logits=odds), obs=admitted)

    return model, (department, male, applied, admitted)


@case
def pumps():
    # BUGS examples, "Pumps": gamma effects on the rates of 40 Poisson counts.
    rng = np.random.default_rng(22)
    hours = rng.lognormal(2.5, 1.2, 40)

    def model(hours, failures):
        shape, rate = sample("shape", dist.Exponential(1)), sample("rate", dist.Gamma(0.1, 1))
        rates = sample("rates", dist.Gamma(shape, rate).expand([len(hours)]))
        sample("failures", dist.Poisson(rates * hours), obs=failures)

    return model, (hours, rng.poisson(hours * rng.gamma(0.8, 1.0, 40)))


@case
def hidden_markov():
    # Stan User's Guide, "Hidden Markov models": three states, by the forward algorithm.
    rng, states = np.random.default_rng(23), [0]
    for _ in range(299):
        states.append(states[-1] if rng.random() < 0.85 else rng.integers(3))

    def model(y):
        moves = jnp.log(sample("moves", dist.Dirichlet(jnp.ones((3, 3)))))
        ordered = dist.transforms.OrderedTransform()
        means = sample(
            "means", dist.TransformedDistribution(dist.Normal(0, 3).expand([3]), ordered)
        )
        emissions = dist.Normal(means, sample("noise", dist.HalfNormal(2))).log_prob(y[:, None])

        def forward(before, emission):
            return logsumexp(before[:, None] + moves, axis=0) + emission, None

        factor("y", logsumexp(jax.lax.scan(forward, emissions[0], emissions[1:])[0]))

    return model, (rng.normal(np.array([-2.0, 0.5, 4.0])[states], 0.8),)


@case
def ordinal():
    # NumPyro's tutorial on ordinal regression, with five classes and three predictors.
    rng = np.random.default_rng(24)
    x = rng.normal(size=(300, 3))
    y = np.digitize(x @ [1.0, -0.5, 0.0] + rng.logistic(size=300), [-2, -0.5, 0.7, 2])

    def model(x, y):
        cuts = dist.Normal(0, 1).expand([4])
        cuts = sample(
            "cuts", dist.TransformedDistribution(cuts, dist.transforms.OrderedTransform())
        )
        slopes = sample("slopes", dist.Normal(0, 5).expand([3]))
        sample("y", dist.OrderedLogistic(x @ slopes, cuts), obs=y)

    return model, (x, y)


@case
def zero_inflated():
    # NumPyro examples/zero_inflated_poisson.py: 250 parties, of which some never fished.
    rng = np.random.default_rng(25)
    x = np.column_stack([np.ones(250), rng.normal(size=(250, 4))])
    y = rng.poisson(np.exp(x @ [0.7, 0.8, -0.4, 0.3, 0])) * (rng.random(250) < expit(1 - x[:, 2]))

    def model(x, y):
        gate, rate = (x @ sample(name, dist.Normal().expand([5])) for name in ("gate", "rate"))
        sample("y", dist.ZeroInflatedPoisson(jax.nn.sigmoid(gate), jnp.exp(rate)), obs=y)

    return model, (x, y)


@case
def rugby():
    # PyMC's gallery, after Baio and Blangiardo (2010): attack and defence, each centred on zero.
    rng = np.random.default_rng(26)
    home, away = np.nonzero(~np.eye(20, dtype=bool))
    attack, defence = rng.normal(0, [[0.25], [0.2]], (2, 20))
    scores = rng.poisson(np.exp(0.3 + attack[[home, away]] + defence[[away, home]]))

    def strengths(name):
        raw = sample(name, dist.Normal(0, sample(f"sd_{name}", dist.HalfNormal(2))).expand([20]))
        return raw - raw.mean()

    def model(teams, scores):
        base, edge = sample("base", dist.Normal(3, 1)), sample("edge", dist.Normal())
        rates = base + strengths("attack")[teams] + strengths("defence")[teams[::-1]]
        sample("scores", dist.Poisson(jnp.exp(rates.at[0].add(edge))), obs=scores)

    return model, (np.stack([home, away]), scores)


@case
def hilbert_gp():
    # NumPyro examples/hsgp.py: a squared-exponential process on 40 basis functions.
    x, frequencies = np.linspace(-1, 1, 400), np.pi * np.arange(1, 41) / 3
    basis = np.sin(frequencies * (x[:, None] + 1.5)) / 1.5**0.5

    def model(basis, y):
        size = sample("size", dist.HalfNormal(1))
        length = sample("length", dist.InverseGamma(10, 2))
        spectrum = size * (2.5066 * length) ** 0.5 * jnp.exp(-((length * frequencies) ** 2) / 4)
        f = basis @ (spectrum * sample("raw", dist.Normal().expand([40])))
        sample("y", dist.Normal(f, sample("noise", dist.HalfNormal(0.5))), obs=y)

    return model, (basis, np.random.default_rng(27).normal(np.sin(7 * x) * np.exp(-x / 2), 0.5))


@case
def local_level():
    # Stan User's Guide, time series: a non-centred random walk, by cumsum, under Poisson counts.
    rng = np.random.default_rng(28)

    def model(counts):
        steps = sample("step", dist.HalfNormal(0.2)) * sample("raw", dist.Normal().expand([150]))
        level = sample("first", dist.Normal(0, 3)) + jnp.cumsum(steps)
        sample("counts", dist.Poisson(jnp.exp(level)), obs=counts)

    return model, (rng.poisson(np.exp(1.2 + np.cumsum(rng.normal(0, 0.08, 150)))),)


@case
def measurement_error():
    # McElreath, Statistical Rethinking, m15.2: both variables of 50 states are measured with error.
    rng = np.random.default_rng(29)
    age, errors = rng.normal(size=50), rng.uniform(0.1, 1.0, (2, 50))
    marriage = rng.normal(-0.7 * age, 0.7)
    seen = rng.normal([rng.normal(0.3 * marriage - 0.5 * age, 0.55), marriage], errors)

    def model(age, errors, seen):
        base = sample("base", dist.Normal(0, 0.2))
        slopes = sample("b", dist.Normal(0, 0.5).expand([2]))
        marriage = sample("marriage", dist.Normal().expand([50]))
        expected = base + slopes[0] * age + slopes[1] * marriage
        divorce = sample("divorce", dist.Normal(expected, sample("noise", dist.Exponential(1))))
        sample("seen", dist.Normal(jnp.stack([divorce, marriage]), errors), obs=seen)

    return model, (age, errors, seen)


@case
def wide_logistic():
    # NumPyro examples/covtype.py, with 300 correlated features and 1,000 rows.
    rng = np.random.default_rng(30)
    x = (rng.normal(size=(1000, 300)) + 0.3 * rng.normal(size=(1000, 1))) / 300**0.5

    def model(x, y):
        sample("y", dist.Bernoulli(logits=x @ sample("b", dist.Normal().expand([300]))), obs=y)

    return model, (x, 1 * (rng.random(1000) < expit(x @ rng.normal(size=300))))
