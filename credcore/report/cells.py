"""This module keeps a spreadsheet from running users' text as a formula."""

import re

# A signed number is not a formula, so an id such as -7 stays as it is.
FORMULA = r"^(\s*[=@]|[\t\r]|\s*[+-](.*[^\d.]|[^\d.]))"


def as_text(text: str) -> str:
    """Put an apostrophe before the text if a spreadsheet would run it as a formula."""
    return f"'{text}" if re.match(FORMULA, text) else text
