"""Users' text in files that a spreadsheet may open."""

import re

# A signed number is no formula, and an id such as -7 should stay as it is.
FORMULA = r"^(\s*[=@]|[\t\r]|\s*[+-](.*[^\d.]|[^\d.]))"


def as_text(text: str) -> str:
    """With an apostrophe before it, if a spreadsheet would run it."""
    return f"'{text}" if re.match(FORMULA, text) else text
