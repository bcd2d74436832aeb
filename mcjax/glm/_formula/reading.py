"""How a formula's model reads a draw, in terms that outlast a change of spelling or of types."""

import numpy as np

from mcjax.glm._fingerprint import Reading
from mcjax.glm._formula.design import Columns, Design
from mcjax.glm._formula.responses import Responses
from mcjax.glm._formula.variables import Factor


def reading_of(design: Design, responses: Responses) -> Reading:
    spellings = [node.spelling for node in design.formula.variables]

    def spelt(columns: Columns) -> list:
        return [[(spellings[v], v in own.in_full) for v in own.variables] for own in columns.blocks]

    # Leaves go by name, so the order in which group terms or offsets are written plays no part.
    groupings = sorted(design.groupings, key=lambda grouping: grouping.name)
    terms = [
        spelt(design.fixed),
        sorted(offset.spelling for offset in design.formula.offsets),
        [([spellings[v] for v in g.variables], spelt(g.columns)) for g in groupings],
    ]
    factors = sorted(
        (spellings[v], factor.contrasts, [level.key for level in factor.levels])
        for v, factor in design.variables.items()
        if isinstance(factor, Factor)
    )
    groups = [[[part.key for part in level] for level in g.levels] for g in groupings]
    landmarks = [own.landmarks for _, own in sorted(design.learned.transforms.items())]
    response = responses.node.spelling, responses.success and responses.success.key
    return Reading(response, terms, [factors, groups], np.concatenate([[], *landmarks]))
