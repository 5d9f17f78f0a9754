"""Parses the texts in which HDF-EOS keeps its metadata (Object Description Language)."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

_STATEMENT = re.compile(r'^[ \t]*(\w+)[ \t]*=[ \t]*("[^"]*"|\([^()]*\)|[^\n]*)', re.M)
_DEEPEST = 50


@dataclass
class Group:
    """A GROUP or an OBJECT. The names of its values are in lower case."""

    name: str
    values: dict[str, str] = field(default_factory=dict)
    children: list["Group"] = field(default_factory=list)

    def text(self, name: str) -> str:
        return self.values.get(name, "").strip('" \0\r')

    def items(self, name: str) -> list[str]:
        """A value in brackets, as its parts."""
        return [item.strip('" \n\t') for item in self.text(name).strip("()").split(",")]

    def walk(self) -> Iterator["Group"]:
        yield self
        for child in self.children:
            yield from child.walk()

    def having(self, name: str) -> list["Group"]:
        """The groups within it that have a value of this name."""
        return [group for group in self.walk() if name in group.values]


def parse_odl(text: str) -> Group:
    opened = [Group("")]
    for name, value in _STATEMENT.findall(text):
        name = name.lower()
        if name in ("group", "object") and len(opened) < _DEEPEST:
            opened[-1].children.append(group := Group(value.strip()))
            opened.append(group)
        elif name in ("end_group", "end_object"):
            opened = opened[:-1] or opened
        else:
            opened[-1].values[name] = value.strip()
    return opened[0]
