"""Zap: the rule, and its three forms: rank one, in blocks, and sparse with the counts it keeps."""

from jaxq.sa.rules.zap.counts import Counts
from jaxq.sa.rules.zap.rule import MAX_DIMENSION, HeadStart, Zap

__all__ = ["MAX_DIMENSION", "Counts", "HeadStart", "Zap"]
