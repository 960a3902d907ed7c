"""The file formats, and what they share: versions, a default and limits on size."""

import functools

from jaxq.core.remedies import Supply
from jaxq.core.warn import warn
from jaxq.tables import limits

ARCHIVE_VERSION = 1
TABLE_VERSION = 2  # version 1 kept its settings on lines above the header
DEFAULT_DISCOUNT = 0.9
DISCOUNT_SPELLINGS = ("discount", "gamma", "γ", "discountfactor", "beta", "β")
MAX_ARRAYS = 10_000

_IN_CODE = " for a stored model. Build a larger one in code, with MDP.from_outcomes."
_AS_NPZ = "An .npz with just the model's arrays holds the most."
check_bytes = functools.partial(limits.check_bytes, rest=_IN_CODE)
check_count = functools.partial(limits.check_count, remedy=_AS_NPZ)


class NoDiscountWarning(UserWarning):
    """Neither the file nor the caller gave a discount."""


def check_version(version: float, newest: int) -> None:
    if version not in range(1, newest + 1):
        raise ValueError(
            f"The file has format version {version:g}, and this jaxq reads up to version {newest}."
            " Upgrade jaxq."
        )


def default_discount(how_to_store: str, clue: str = "") -> float:
    remedy = f"{Supply('discount')}, or add {how_to_store}."
    warn(f"No discount was found, so {DEFAULT_DISCOUNT} is used.{clue} {remedy}", NoDiscountWarning)
    return DEFAULT_DISCOUNT
