"""The table of primitives. Each has a rule that builds its result, or an expansion into others."""

from jaxq.engine.native.frame import Rule
from jaxq.engine.native.rules import control, elementwise, indexing, layout, products, reductions
from jaxq.engine.native.rules.expansions import EXPANSIONS

RULES: dict[str, Rule] = {
    **elementwise.RULES,
    **layout.RULES,
    **indexing.RULES,
    **reductions.RULES,
    **products.RULES,
    **control.RULES,
}

__all__ = ["EXPANSIONS", "RULES"]
