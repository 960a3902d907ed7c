"""Which source and which direction a learner's parts need. A new wrapper gets one line here."""

from __future__ import annotations

from jaxq.core.part import is_trusted
from jaxq.qlearning.acting.actors import Actors, Repeated, Together
from jaxq.qlearning.acting.adapting import Adapting
from jaxq.qlearning.acting.episodes import Tallied
from jaxq.qlearning.acting.replaying import Replaying, ReplayingInTurn
from jaxq.qlearning.acting.source import CommittedWalk, Guarded, Source, Walk
from jaxq.qlearning.directions.base import Direction
from jaxq.qlearning.directions.batches import Averaged, ByActor, Returns
from jaxq.qlearning.directions.difference import Difference, WithCoin
from jaxq.qlearning.directions.outcomes import Itemized, is_separable
from jaxq.qlearning.directions.scores import Scored
from jaxq.qlearning.directions.trace import Traced
from jaxq.qlearning.directions.visits import Visited
from jaxq.qlearning.estimator import Estimator


def source_for(parts: Estimator) -> Source:
    source: Source = (CommittedWalk if parts.target.takes_next_action else Walk)(parts.environment)
    if not is_trusted(parts.policy):
        source = Guarded(source)
    replay, actors, batches = parts.replay, parts.actors or 1, "batch" in parts.rule.claims
    if parts.actors or (replay and parts.environment.is_compiled):
        source = Actors(source, actors)
    if replay:
        period = replay.period_in(parts.environment)
        if parts.environment.is_compiled and period > actors:
            source = Repeated(source, -(-period // actors))
        source = (Replaying if batches else ReplayingInTurn)(source, replay, actors, period)
    elif parts.actors and batches:
        source = Together(source)
    if parts.q.traits(None).adapts:
        source = Adapting(source, parts.q)
    if parts.episodes:
        source = Tallied(source, parts.episodes)
    return source


def direction_for(parts: Estimator) -> Direction:
    target, needs = parts.target, parts.needs
    plain = Difference(target, needs.lags)
    direction: Direction = plain
    if needs.keep:
        direction = Traced(direction)
    if (decay := parts.rule.score_decay) is not None:
        direction = Scored(direction, decay, plain if needs.follows_policy else None)
    if target.estimates > 1:
        direction = WithCoin(direction)
    if parts.q.traits(None).tabular:
        direction = Visited(direction)
        direction = Itemized(direction, target) if is_separable(target) else direction
    if parts.replay and "batch" in parts.rule.claims:
        direction = Returns(direction, parts.replay.length, parts.replay.decay)
    elif parts.actors and not parts.replay:
        direction = (Averaged if "batch" in parts.rule.claims else ByActor)(direction, parts.actors)
    return direction
