"""Stochastic approximation: step sizes, rules, averaging, and root finding for any problem."""

from jaxq.sa.gain import Gain
from jaxq.sa.root_finding import root_finding
from jaxq.sa.rules.base import Rule
from jaxq.sa.rules.gauss_newton import GaussNewton
from jaxq.sa.rules.gq import GQ
from jaxq.sa.rules.momentum import NeSA, PolSA
from jaxq.sa.rules.optax_rule import Optax
from jaxq.sa.rules.robbins_monro import RobbinsMonro, Watkins
from jaxq.sa.rules.speedy import Speedy
from jaxq.sa.rules.zap import Zap
from jaxq.sa.rules.zap_zero import ZapZero
from jaxq.sa.sample import Sample, Traits
from jaxq.sa.schedules import PowerLaw, Schedule

__all__ = [
    "GQ",
    "Gain",
    "GaussNewton",
    "NeSA",
    "Optax",
    "PolSA",
    "PowerLaw",
    "RobbinsMonro",
    "Rule",
    "Sample",
    "Schedule",
    "Speedy",
    "Traits",
    "Watkins",
    "Zap",
    "ZapZero",
    "root_finding",
]
