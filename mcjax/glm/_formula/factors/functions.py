"""The calls that make a factor, and choose its order, its reference level and its contrasts."""

from typing import Any

from mcjax.glm._formula.factors.contrasts import CONTRASTS
from mcjax.glm._formula.factors.levels import Level, Levels, find, listed
from mcjax.glm._formula.language.options import constant, read_options, refuse
from mcjax.glm._formula.language.syntax import Call, Constant, Name, Node

# The positional arguments after the first, and then the keywords.
FACTORS = {
    "C": (("contr",), ("ref", "base", "levels")),
    "factor": (("levels",), ("ref", "ordered")),
    "as.factor": ((), ("ref",)),
    "ordered": (("levels",), ()),
    "as.ordered": ((), ()),
    "relevel": (("ref",), ()),
}
_USAGE = (
    "C(a), C(a, ref='placebo'), C(a, sum), ordered(a) or factor(a, levels=c('low', 'high')). The "
    f"contrasts are {', '.join(CONTRASTS)}, and only the first has a reference level"
)


def factored(node: Node) -> Node:
    """What the factor is made from: the `a` of `C(a, sum)`."""
    is_factor = isinstance(node, Call) and node.function in FACTORS
    return factored(node.arguments[0]) if isinstance(node, Call) and is_factor else node


def declares_levels(call: Call) -> bool:
    return "levels" in _options(call)


def arranged(call: Call, levels: Levels) -> Levels:
    """The `levels` of the call's first argument, as the call would have them."""
    options = _options(call)
    if "levels" in options:
        levels = _in_order(call, levels, constant(options["levels"]))
    contrasts = _contrasts(call, options) or levels.contrasts
    levels = levels._replace(contrasts=contrasts)
    references = [option for option in ("ref", "base") if option in options]
    if references and (len(references) > 1 or contrasts not in (None, "treatment")):
        refuse(call, _USAGE)
    if references:
        first = _reference(call, levels, references[0], constant(options[references[0]]))
        order = (first, *(level for level in levels.levels if level != first))
        return levels.recoded(order)._replace(is_declared=True)
    return levels if contrasts in (None, "treatment") else levels.by_magnitude()


def _options(call: Call) -> dict[str, Node]:
    """With patsy's `Treatment('b')` taken apart into R's `treatment, ref='b'`."""
    options = read_options(call, *FACTORS[call.function], _USAGE)
    if isinstance(coding := options.get("contr"), Call):
        given = [*coding.arguments, *coding.options.values()]
        if set(coding.options) - {"reference"} or len(given) + ("ref" in options) > 1:
            refuse(call, _USAGE)
        options["contr"] = Name(coding.function, source=coding.function)
        options |= {"ref": given[0]} if given else {}
    return options


def _contrasts(call: Call, options: dict[str, Node]) -> str | None:
    is_ordered = (
        constant(options["ordered"]) if "ordered" in options else "ordered" in call.function
    )
    if not isinstance(is_ordered, bool):
        refuse(call, _USAGE)
    match options.get("contr"):
        case None:
            return "poly" if is_ordered else None
        case Name(name) | Constant(str() as name):
            if (name := name.lower().removeprefix("contr.")) in CONTRASTS:
                return name
    refuse(call, _USAGE)


def _in_order(call: Call, levels: Levels, given: Any) -> Levels:
    """Declared levels that never occur are dropped, as `lm` drops them."""
    if not isinstance(given, tuple):
        refuse(call, _USAGE)
    places = dict.fromkeys(find(list(map(Level.of, given)), levels.levels))
    if omitted := [level for place, level in enumerate(levels.levels) if place not in places]:
        raise ValueError(f"{call} leaves out {listed(omitted)}, which the data have.")
    order = tuple(levels.levels[place] for place in places if place is not None)
    return levels.recoded(order)._replace(is_declared=True)


def _reference(call: Call, levels: Levels, option: str, given: Any) -> Level:
    if given is None or isinstance(given, tuple):
        refuse(call, _USAGE)
    # In R's own spellings a number counts the levels, and does not name one.
    if option == "base" or (call.function == "relevel" and type(given) is int):
        place = given - 1 if type(given) is int and 1 <= given <= len(levels.levels) else None
    else:
        (place,) = find([Level.of(given)], levels.levels)
    if place is None:
        raise ValueError(f"{call} names no level. They are {listed(levels.levels)}.")
    return levels.levels[place]
