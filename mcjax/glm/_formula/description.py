"""The printed model: its formula, what each parameter means, and their priors."""

from collections.abc import Iterator, Sequence

from mcjax.glm._formula.density import Group
from mcjax.glm._formula.design import Column, Design
from mcjax.glm._formula.factors.coding import Block
from mcjax.glm._formula.priors import Parameters
from mcjax.glm._formula.responses import LINKS, Responses
from mcjax.glm._formula.variables import Factor

_PREDICTED = {"identity": "mean of {}", "logit": "log-odds of {}", "log": "log of the mean of {}"}
_OTHER_LEAVES = {
    "noise": "Sd of {} about its mean",
    "dispersion": "1 / √θ, for the variance μ + μ² / θ. θ is glmmTMB's dispersion and brms's shape",
}
_MOST_CONDITIONS = 4  # that a line spells out


def describe(
    family: str,
    design: Design,
    responses: Responses,
    groups: Sequence[Group],
    parameters: Parameters,
    remarks: Sequence[str],
) -> str:
    predicted = _PREDICTED[LINKS[family]].format(responses.name)
    meanings = dict(zip(parameters.names["coefficients"], _fixed(design, predicted), strict=True))
    for leaf in _OTHER_LEAVES.keys() & parameters.names.keys():
        meanings[parameters.names[leaf][0]] = _OTHER_LEAVES[leaf].format(responses.name)
    for grouping, group in zip(design.groupings, groups, strict=True):
        between = f"between levels of {grouping.name}"
        sds = zip(parameters.names[f"sd({group.key})"], grouping.columns.names, strict=True)
        meanings |= {name: f"Sd of {column} {between}" for name, column in sds}
        if group.lkj is not None:
            meanings[f"cor({group.key})"] = f"Correlations of those effects {between}"
    sizes = [f"{len(responses.family.observed):,} rows"]
    sizes += dict.fromkeys(f"{len(g.levels):,} levels of {g.name}" for g in design.groupings)
    return "\n".join(
        [
            design.formula.text,
            f"Family {family}, with the {LINKS[family]} link. {'; '.join(sizes)}.",
            *_section("Parameters:", meanings),
            *_section("Priors:", parameters.described),
            *(f"Note: {remark}" for remark in (*_orders(design), *remarks)),
        ]
    )


def _section(title: str, lines: dict[str, str]) -> list[str]:
    width = max(map(len, lines))
    return [title, *(f"  {name:<{width}}  {line}" for name, line in lines.items())]


def _fixed(design: Design, predicted: str) -> Iterator[str]:
    held = {block: _held(block, design) for block in design.fixed.blocks}
    for column in design.fixed.each:
        changes, places = _parts(column, design)
        text = f"change in the {predicted} {', and '.join(changes)}" if changes else predicted
        conditions = [*places, *held[column.block]]
        if design.formula.offsets and not changes:
            conditions.append("the offset is 0")
        yield (
            text[0].upper()
            + text[1:]
            + (f", where {' and '.join(conditions)}" if conditions else "")
        )


def _parts(column: Column, design: Design) -> tuple[list[str], list[str]]:
    """What changes along the column, and the levels to which it is confined."""
    changes, places = list[str](), list[str]()
    for v, label in zip(column.block.variables, column.labels, strict=True):
        in_full = v in column.block.in_full
        (places if in_full else changes).append(design.variables[v].meaning(label, in_full))
    return changes, places


def _held(block: Block, design: Design) -> list[str]:
    """The baselines at which the block's coefficients hold, because other blocks modify them."""
    own, others = set(block.variables) - block.in_full, dict[int, None]()
    for other in design.fixed.blocks:
        if own.issubset(other.variables):
            modifiers = (v for v in other.variables if v not in other.in_full)
            others |= dict.fromkeys(v for v in modifiers if v not in block.variables)
        if len(others) > _MOST_CONDITIONS:
            return ["every other column is zero"]
    return [design.variables[v].baseline() for v in others]


def _orders(design: Design) -> Iterator[str]:
    for factor in design.variables.values():
        if isinstance(factor, Factor) and factor.contrasts == "poly":
            order = " < ".join(level.label for level in factor.levels)
            yield f"The trends of {factor.node.name} take its levels as evenly spaced: {order}."
