"""Writes reference.md from the docstrings: `make docs`."""

import functools
import inspect
import re
import textwrap
from pathlib import Path

import mcjax

PAGE = Path(__file__).with_name("reference.md")


def signature(item) -> str:
    """Without annotations, whose spelling differs between versions of Python and JAX."""
    parameters = inspect.signature(item).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name not in ("self", "cls")]
    return re.sub(r"<function (\w+) at \w+>", r"\1", str(inspect.Signature(bare)))


def as_markdown(docstring: str) -> str:
    def section(match: re.Match) -> str:
        title, body = match[1], textwrap.dedent(match[2]).strip()
        if title.startswith("Example"):
            return f"```pycon\n{body}\n```\n\n"
        if title in ("Args", "Attributes"):
            body = re.sub(r"(?m)^(\*{0,2}\w[\w, ]*):", r"- `\1`:", body).replace("\n    ", "\n  ")
        return f"**{'Arguments' if title == 'Args' else title}**\n\n{body}\n\n"

    titles = "Args|Attributes|Returns|Raises|Examples?"
    return re.sub(rf"(?m)^({titles}):\n((?:    .*\n|\n)+)", section, docstring + "\n").strip()


def members(cls: type) -> list[str]:
    lines = []
    for name, member in inspect.getmembers(cls):
        is_property = isinstance(member, property | functools.cached_property)
        docstring = inspect.getdoc(member) if is_property or inspect.isfunction(member) else None
        if docstring and not name.startswith("_"):
            heading = name if is_property else name + signature(member)
            lines += [f"#### `.{heading}`", as_markdown(docstring)]
    return lines


def describe(module) -> list[str]:
    lines = [f"## `{module.__name__}`", as_markdown(inspect.getdoc(module))]
    items = {name: getattr(module, name) for name in module.__all__}
    for name, item in items.items():
        if inspect.isfunction(item):
            lines += [f"### `{name}{signature(item)}`", as_markdown(inspect.getdoc(item))]
        elif inspect.isclass(item):
            is_made_by_users = not issubclass(item, Warning) and not hasattr(item, "reliable")
            heading = name + (signature(item.__init__) if is_made_by_users else "")
            lines += [f"### `{heading}`", as_markdown(inspect.getdoc(item)), *members(item)]
    return lines + [line for m in items.values() if inspect.ismodule(m) for line in describe(m)]


def build() -> str:
    notice = "Built from the docstrings by `make docs`; edit those, not this page."
    return "\n\n".join(["# API reference", notice, *describe(mcjax)]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(build())
