"""The exact likelihood of many records, as a differentiable function of the rates."""

import math
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from mcjax._core.validation import check_fits_in_memory
from mcjax._engine.arrays import float_dtype
from mcjax._results.verdict import as_note
from mcjax.ctbn._evidence.items import as_items
from mcjax.ctbn._evidence.schedule import schedule_of
from mcjax.ctbn._evidence.tables import read_records
from mcjax.ctbn._exact.pieces import PackedPieces, as_pieces, lay_out
from mcjax.ctbn._exact.products import log_likelihoods
from mcjax.ctbn._model.network import Network, as_any_network, record_axes, sizes, structure

MOST_JOINT_STATES = 256  # the cost grows with the square, and with the cube for each set of rates


def likelihood(
    network: Network,
    records: Any,
    *,
    condition_on_first: bool = False,
    subject: Hashable | None = None,
) -> "Likelihood":
    """The exact log-likelihood of each record, as a function of a network's rates.

    Call the result inside a log-density, on a `Network` built from the parameters, and `infer`
    gives their posterior.

    Args:
        network: It fixes the variables, states and parents, of at most 256 joint states. Its
            rates are not used.
        records: A list or dict of records, each a list of evidence that starts at time 0 and
            ends at its last item; or one table of evidence with a column of subjects.
        condition_on_first: Whether to divide by the probability of the evidence at each
            record's first time. If that fixes every variable, `initial` plays no part.
        subject: The label of the column of subjects, if it is not "subject".

    Example:
        >>> from mcjax import ctbn
        >>> def network(rate):
        ...     life = ctbn.Variable.from_transitions(["alive", "dead"], {("alive", "dead"): rate})
        ...     return ctbn.Network({"life": life})
        >>> born = ctbn.Observed("life", "alive", at=0.0)
        >>> died = ctbn.Jump("life", "alive", "dead", at=2.0)
        >>> records = [[born, (3.0, "life", "alive")], [born, died]]
        >>> log_likelihood = ctbn.likelihood(network(1.0), records, condition_on_first=True)
        >>> [round(x, 3) for x in log_likelihood(network(0.5)).tolist()]  # −3/2, ln(1/2) − 1
        [-1.5, -1.693]
    """
    network = as_any_network(network, "network")
    if (size := math.prod(sizes(network))) > MOST_JOINT_STATES:
        raise ValueError(
            f"The network has {size:,} joint states, above the {MOST_JOINT_STATES} that likelihood "
            "can handle. For given rates, ctbn.exact and ctbn.importance_sample give log_evidence."
        )
    return Likelihood(network, records, bool(condition_on_first), subject)


class Likelihood:
    """The result of `likelihood`: a function from a `Network` to an array (records,).

    It runs under `jit`, `vmap` and `grad`, to any order. Rates and initial probabilities with a
    leading axis give each record its own. A record gets −∞ if it is impossible, or if one of
    its observations has a probability that underflows: 1e-38 in float32, and 1e-308 in float64.
    Traced rates cannot be refused, so the result is NaN if one is negative or a row does not sum
    to zero, and may be if a rate times the longest gap between observations exceeds 1e17.

    Attributes:
        subjects: The records' labels, in the order of the result and of any leading axis. For a
            table, that is the order in which they first appear.
        notes: Remarks on how the records were read, such as which columns were ignored.
    """

    def __init__(
        self, network: Network, records: Any, condition_on_first: bool, subject: Hashable | None
    ) -> None:
        evidence, self.subjects, self.notes = read_records("records", records, subject)
        schedules, given_until = [], []
        for label, record in zip(self.subjects, evidence, strict=True):
            try:
                items = as_items(record, None)
                schedules.append(schedule_of(network, items))
            except (TypeError, ValueError) as error:
                raise type(error)(f"In record {label!r}: {error}") from None
            first = min((item.at for item in items), default=math.nan)
            given_until.append(first if condition_on_first else math.nan)
        self._structure = structure(network)
        self._pieces = as_pieces(network, schedules, given_until)
        self._layouts: dict[tuple[bool, bool, np.dtype], tuple[PackedPieces, int]] = {}

    def __call__(self, network: Network) -> jax.Array:
        network = self._checked(network)
        variables, count = network.variables.values(), len(self.subjects)
        has_own_rates = any(v.rates.ndim > 2 + len(v.parents) for v in variables)
        use = has_own_rates, any(v.initial.ndim > 1 for v in variables), float_dtype()
        if use not in self._layouts:
            self._layouts[use] = lay_out(self._pieces, count, *use)
        layout, doublings = self._layouts[use]
        num_kinds = len(self._pieces.confinements) * (count if has_own_rates else 1)
        check_fits_in_memory(
            f"Exponentiating {num_kinds:,} rate matrices",
            num_kinds * doublings * self._pieces.masks.shape[1] ** 2,
            "a smaller network, or one likelihood for each group of records that share their rates",
        )
        return log_likelihoods(network, layout, count, doublings)

    def __repr__(self) -> str:
        count, size = len(self.subjects), self._pieces.masks.shape[1]
        title = f"Exact likelihood of {count:,} record{'s' * (count > 1)} on {size} joint states"
        return "\n".join([title, *map(as_note, self.notes)])

    def _checked(self, network: Any) -> Network:
        network = as_any_network(network, "network")
        ours, theirs = (
            {name: rest for name, *rest in s} for s in (self._structure, structure(network))
        )
        for name in ours | theirs:
            if ours.get(name) != theirs.get(name):
                raise ValueError(
                    "network must have the structure that the likelihood was made for, in which "
                    f"the states and parents of {name} are {ours.get(name)}, "
                    f"not {theirs.get(name)}."
                )
        for name, count in record_axes(network).items():
            if count != len(self.subjects):
                raise ValueError(
                    f"The leading axis of the rates or initial probabilities of {name} must have "
                    f"an entry for each of the {len(self.subjects)} records, not {count}. If it is "
                    "for a parent, name that in parents."
                )
        if list(ours) == list(theirs):
            return network
        return Network({name: network.variables[name] for name in ours})
