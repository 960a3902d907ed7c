"""All that jaxq knows of what earlier releases stored, and of the defaults that they had."""

from jaxq.migrations.defaults import editions, with_flat_optax, with_second_rule
from jaxq.migrations.fields import is_digest_of, is_part
from jaxq.migrations.names import restored, stored

__all__ = [
    "editions",
    "is_digest_of",
    "is_part",
    "restored",
    "stored",
    "with_flat_optax",
    "with_second_rule",
]
