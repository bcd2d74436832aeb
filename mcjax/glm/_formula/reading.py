"""How a formula's model reads a draw, in terms that outlast a change of spelling or of types."""

from collections.abc import Mapping

import numpy as np

from mcjax.glm._fingerprint import Reading
from mcjax.glm._formula.responses import Responses
from mcjax.glm._formula.side import Side
from mcjax.glm._formula.variables import Factor


def reading_of(main: Side, others: Mapping[str, Side], responses: Responses) -> Reading:
    terms, levels = _of_side(main)
    landmarks = [own.landmarks for _, own in sorted(main.design.learned.transforms.items())]
    # Leaves go by name, so the order in which formulas, terms or offsets are written plays no part.
    for name, side in [("", main), *sorted(others.items())]:
        calls = sorted(side.calls, key=lambda term: term.key)
        landmarks += [np.asarray(term.landmarks) for term in calls]
        if calls:  # their straight lines are among the coefficients, in the order written
            terms.append([side.names[len(side.design.fixed.names) :], [t.key for t in calls]])
            levels.append([term.spelling for term in calls])
        if name:
            own_terms, own_levels = _of_side(side)
            terms.append([name, own_terms])
            levels.append(own_levels)
    if responses.levels is not None:
        levels.append([level.key for level in responses.levels])
    response = responses.node.spelling, responses.success and responses.success.key
    return Reading(response, terms, levels, np.concatenate([[], *landmarks]))


def _of_side(side: Side) -> tuple[list, list]:
    design, groups = side.design, sorted(side.groups, key=lambda group: group.grouping.name)
    offsets = sorted(offset.spelling for offset in design.formula.offsets)
    factors = sorted(
        (factor.node.spelling, factor.contrasts, [level.key for level in factor.levels])
        for factor in design.variables.values()
        if isinstance(factor, Factor)
    )
    terms = [design.spelt(design.fixed), offsets, [group.spelling for group in groups]]
    return terms, [factors, [group.grouping.keys for group in groups]]
