"""How good the runs of a Q-learner are, and if they are bad, why."""

from jaxq.judging.assessor import Assessor
from jaxq.judging.exact import reference_q

__all__ = ["Assessor", "reference_q"]
