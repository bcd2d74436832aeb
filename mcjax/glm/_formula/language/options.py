"""The constant arguments of a call in a formula, such as the 3 of `poly(x, 3)`."""

from typing import Any, NoReturn

from mcjax.glm._formula.language.syntax import Call, Constant, Name, Node, Signed


def read_options(
    call: Call, positional: tuple[str, ...], keywords: tuple[str, ...], usage: str
) -> dict[str, Node]:
    """All but the first argument, by name. `usage` shows right calls, for an error."""
    given = dict(zip(positional, call.arguments[1:], strict=False))
    is_known = set(call.options) <= {*positional, *keywords} - set(given)
    if len(call.arguments) != 1 + len(given) or not is_known:
        refuse(call, usage)
    return given | call.options


def constant(node: Node) -> Any:
    """A number, a text, a truth value, or a tuple of them from c(...). `None` if it is none."""
    match node:
        case Constant(value):
            return value
        case Signed("-", Constant(int() | float() as number)):
            return -number
        case Name():
            return node.truth
        case Call("c", arguments, options) if not options:
            values = tuple(map(constant, arguments))
            return None if any(v is None or isinstance(v, tuple) for v in values) else values
    return None


def refuse(call: Call, usage: str) -> NoReturn:
    raise ValueError(f"{call} must be like {usage}.")
