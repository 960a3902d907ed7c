"""For a message that still advises a part by its Python text, and not as a `Use`."""

from __future__ import annotations

import re

from jaxq.core.remedies import Use


def spelled(python: str) -> str:
    part = re.fullmatch(r"(\w+)=jaxq\.(\w+)\(\)", python)
    return str(Use(**{part[1]: part[2]})) if part else python
