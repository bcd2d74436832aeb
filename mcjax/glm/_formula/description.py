"""The printed model: its formula, what each parameter means, and their priors."""

from collections.abc import Iterator, Sequence

from mcjax._results.verdict import as_note
from mcjax.glm._formula.design import Column, Design
from mcjax.glm._formula.factors.coding import Block
from mcjax.glm._formula.parameters import Parameters
from mcjax.glm._formula.variables import Factor

_MOST_CONDITIONS = 4  # that a line spells out


def describe(
    designs: Sequence[Design], facts: str, parameters: Parameters, remarks: Sequence[str]
) -> str:
    orders = dict.fromkeys(order for design in designs for order in _orders(design))
    return "\n".join(
        [
            *(design.formula.text for design in designs),
            facts,
            *_section("Parameters:", parameters.meanings),
            *_section("Priors:", parameters.described),
            *map(as_note, (*orders, *remarks)),
        ]
    )


def _section(title: str, lines: dict[str, str]) -> list[str]:
    width = max(map(len, lines))
    return [title, *(f"  {name:<{width}}  {line}" for name, line in lines.items())]


def coefficient_meanings(design: Design, predicted: str) -> Iterator[str]:
    """`predicted` is what the linear predictor is, such as "the mean of y"."""
    held = {block: _held(block, design) for block in design.fixed.blocks}
    for column in design.fixed.each:
        changes, places = _parts(column, design)
        text = f"change in {predicted} {', and '.join(changes)}" if changes else predicted
        text = text.removeprefix("the ")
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
