"""The columns of an overrides file, whose names are fixed."""

import re
from collections.abc import Collection, Sequence

from credcore.errors import InputError

ROLES = {"amount": "premium", "credit": "credit", "expires": "expires"}
TEXTS = "reason", "by"
OPTIONAL = (*ROLES.values(), "by")
_LOOKALIKES = {
    "credit": r"^\W*(schedule )?(credit|debit|discount)s?([ _/]*(%|pct|percent|debit))?\W*$",
    "expires": r"expir|until|valid to|last year$|^ends?\b",
}


def require_columns(file: str, header: Sequence[str], roles: Collection[str]) -> None:
    """Refuse a file whose credits or last years would be ignored, since their column has another name."""
    for role, pattern in _LOOKALIKES.items():
        for name in (name for name in header if re.search(pattern, name, re.IGNORECASE)):
            if role not in roles:
                raise InputError(
                    f'{file} has a column "{name.strip()}", which would be ignored. Call it "{role}", or '
                    "remove it."
                )
    if not {"amount", "credit"} & {*roles}:
        raise InputError(
            f'{file} needs a column "premium" or "credit". Its columns are: {", ".join(header)}.'
        )
