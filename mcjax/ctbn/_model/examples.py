"""The networks on which Weiss, Natarajan and Page tested learned rejection."""

import numpy as np

from mcjax._core.validation import as_count, check_fits_in_memory
from mcjax.ctbn._model.network import Network, Variable


def strong_cycle(n: int) -> Network:
    """Binary variables X1, ..., Xn that tend to run round one cycle of 2n joint states.

    They switch on in order and then off in order, as in 00 → 10 → 11 → 01 → 00. Flips along
    the cycle have the rate 0.1, and all others 0.01. Each variable is a parent of all the
    others. From Weiss, Natarajan and Page, "Learning When to Reject an Importance Sample".

    Example:
        >>> from mcjax import ctbn
        >>> ctbn.strong_cycle(2)
        Network of 2 variables
          X1 | X2: 0, 1
          X2 | X1: 0, 1
    """
    n = as_count("n", n)
    check_fits_in_memory(f"A strong cycle of {n} variables", 8 * n * 2 ** min(n, 64), "a smaller n")
    names = [f"X{i + 1}" for i in range(n)]
    variables = {}
    for i, name in enumerate(names):
        flips = np.full((2,) * n, 0.01)  # by the parents' states, then its own
        for old in 0, 1:
            flips[(1 - old,) * i + (old,) * (n - i)] = 0.1
        rates = flips[..., None] * np.array([[-1, 1], [1, -1]])
        variables[name] = Variable([0, 1], rates, names[:i] + names[i + 1 :])
    return Network(variables)


def drug_network() -> Network:
    """The effect of a drug on joint pain: 8 variables, and 864 joint states.

    The network is from Nodelman, Shelton and Koller, "Continuous Time Bayesian Networks"
    (2002). The numbers are those of the demonstration in CTBN-RLE (Regents of the University
    of California, 2009), which numbers the states and does not name them.

    Example:
        >>> from mcjax import ctbn
        >>> ctbn.drug_network().variables["JointPain"].parents
        ('Concentration', 'Barometer')
    """
    decay = [[0.01, 0.01], [0.25, 0.01], [0.01, 0.5]]
    pain = [[[6.0], [0.1]], [[1.0], [0.3]], [[0.01], [2.0]]]
    eased = [[[1.0], [0.1]], [[0.3], [0.3]], [[0.01], [2.0]]]
    return Network(
        {
            "Eating": _variable([0.1, 0.9], ["Hungry"], [[[0.01], [10.0]], [[2.0], [1.0]]]),
            "FullStomach": _variable(
                [0.7, 0.2, 0.1],
                ["Eating"],
                [
                    [[0.01, 0.01], [0.3, 0.01], [0.01, 1.0]],
                    [[6.0, 0.01], [0.01, 3.0], [0.01, 0.01]],
                ],
            ),
            "Hungry": _variable(
                [0.6, 0.4], ["FullStomach"], [[[2.0], [0.01]], [[0.01], [0.01]], [[0.01], [10.0]]]
            ),
            "Uptake": _variable([0.45, 0.55], [], [[0.0], [0.5]]),
            "Concentration": _variable(
                [0.7, 0.2, 0.1],
                ["FullStomach", "Uptake"],
                [
                    [decay, [[first, 0.01], [0.01, second], [0.01, 0.01]]]
                    for first, second in [(2.0, 1.0), (1.0, 2.0), (0.5, 4.0)]
                ],
            ),
            "Barometer": _variable([0.3, 0.7, 0.0], [], [[0.2, 0.01], [0.05, 0.05], [0.01, 0.2]]),
            "JointPain": _variable([0.1, 0.9], ["Concentration", "Barometer"], [pain, eased, pain]),
            "Drowsy": _variable(
                [0.1, 0.9], ["Concentration"], [[[0.17], [0.5]], [[0.33], [0.33]], [[1.0], [0.1]]]
            ),
        }
    )


def _variable(initial: list[float], parents: list[str], jumps: list) -> Variable:
    """`jumps[..., a]` lists the rates from state a to each of the other states."""
    size, given = len(initial), np.array(jumps)
    diagonal = np.eye(size, dtype=bool)
    rates = np.zeros((*given.shape[:-1], size))
    rates[..., ~diagonal] = given.reshape(*given.shape[:-2], -1)
    rates[..., diagonal] = -given.sum(axis=-1)
    return Variable(range(size), rates, parents, initial)
