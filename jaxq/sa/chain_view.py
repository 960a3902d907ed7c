"""`state.chain`, which programs written for earlier releases read. jaxq itself does not."""

from __future__ import annotations

from typing import NamedTuple

from jaxq.core.types import Tree


class ChainView(NamedTuple):
    """Each is None unless some part keeps it. `memory` is the target's."""

    position: Tree = None
    visits: Tree = None
    scores: Tree = None
    memory: Tree = None
    trace: Tree = None
    chosen: Tree = None
    tally: Tree = None
    policy: Tree = None

    @staticmethod
    def of(source: dict[str, Tree], memory: dict[str, Tree]) -> Tree:
        owned = source | memory | {"memory": memory.get("target")}
        return (
            owned["sample"]
            if "sample" in owned
            else ChainView(*map(owned.get, ChainView.__match_args__))
        )

    @staticmethod
    def fields(chain: Tree, source: dict[str, Tree], memory: dict[str, Tree]) -> dict[str, Tree]:
        """The `source` and `memory` that a changed view stands for."""
        held = (
            chain._asdict() | {"target": chain.memory}
            if isinstance(chain, ChainView)
            else {"sample": chain}
        )
        both = {"source": source, "memory": memory}
        return {
            field: {x: held.get(x, old) for x, old in own.items()} for field, own in both.items()
        }
