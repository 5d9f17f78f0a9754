"""Keeps an expression that unpacks a band by hand from being scaled twice.

The first release took no scale from a raster's tags, so its users wrote `b1 * 0.0001`.
"""

import math
import re
from collections.abc import Iterator, Mapping, Sequence

from refgrid.core.logs import get_logger
from refgrid.read.bandmath.parser import Name, Node, Number, Operation, names
from refgrid.read.source import Field

log = get_logger(__name__)


def scaled_once(
    formulas: Sequence[Node], keep: Node | None, fields: Mapping[str, Field], file_name: str
) -> tuple[list[Node], Node | None]:
    """The formulas and --keep, with those that were written for stored numbers given them."""
    trees = [*formulas, *([keep] if keep else [])]
    by_hand = [tree for tree in trees if _unpacks_by_hand(tree, fields)]
    if by_hand:
        log.info("%s: the expression applies the scale in its tags, so they do not.", file_name)
        by_hand += [keep] if keep else []
    doubtful = (
        name
        for tree in trees
        if isinstance(tree, Operation) and tree not in by_hand
        for name in names(tree)
        if fields[name].tagged_scaling and re.fullmatch(r"[bB]\d+", name)
    )
    if name := next(doubtful, None):
        reading = fields[name].band.reading
        log.warning(
            "%s: %s is a physical value here, the stored number × %g + %g, as its tags say. If "
            "the expression is meant for stored numbers, add --scale 1 --replace.",
            file_name, name, reading["scale"], reading["offset"],
        )  # fmt: skip
    trees = [_over_stored(tree, fields) if tree in by_hand else tree for tree in trees]
    return trees[: len(formulas)], trees[-1] if keep else None


def _unpacks_by_hand(tree: Node, fields: Mapping[str, Field]) -> bool:
    """Whether it multiplies a band by the very factor that the band's tags have applied."""
    return any(
        math.isclose(factor, tagged.factor, rel_tol=1e-6)
        for factor, operand in _products(tree)
        for name in names(operand)
        if (tagged := fields[name].tagged_scaling) and tagged.factor != 1
    )


def _over_stored(tree: Node, fields: Mapping[str, Field]) -> Node:
    """The tree over the numbers that the bands have if their tags are not heeded."""
    if isinstance(tree, Operation):
        # Tests of bits read the stored numbers in any case.
        if tree.operator in ("&", "|", "^", "<<", ">>", "~", "bit", "bits"):
            return tree
        arguments = (_over_stored(one, fields) for one in tree.arguments)
        return Operation(tree.operator, tuple(arguments))
    if isinstance(tree, Name) and (tagged := fields[tree.text].tagged_scaling):
        shifted = Operation("-", (tree, Number(tagged.shift)))
        return Operation("round", (Operation("/", (shifted, Number(tagged.factor))),))
    return tree


def _products(tree: Node) -> Iterator[tuple[float, Node]]:
    """Each constant factor in a tree, with what it multiplies."""
    if not isinstance(tree, Operation):
        return
    if tree.operator in ("*", "/"):
        left, right = tree.arguments
        if isinstance(right, Number) and right.value:
            yield right.value if tree.operator == "*" else 1 / right.value, left
        if isinstance(left, Number) and tree.operator == "*":
            yield left.value, right
    for argument in tree.arguments:
        yield from _products(argument)
