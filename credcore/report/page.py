"""This module draws a run's report, or contracts' sheets, as one self-contained HTML page."""

from collections.abc import Sequence
from functools import cache
from typing import Literal

from jinja2 import Environment, PackageLoader, StrictUndefined, Template

from credcore.report.exhibit import Exhibit, Report, shown

# So that the opening fits one printed page, it has only so many warnings, of so many characters.
MOST_WARNINGS, BRIEF = 3, 300


def render(reports: Sequence[Report], kind: Literal["report", "sheet"]) -> str:
    return _template().render(
        reports=reports,
        kind=kind,
        most_warnings=MOST_WARNINGS,
        brief=BRIEF,
        as_svg=_as_svg,
        shown=shown,
    )


@cache
def _template() -> Template:
    templates = Environment(
        loader=PackageLoader("credcore.report", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return templates.get_template("page.html.j2")


def _as_svg(exhibit: Exhibit) -> str:
    # A sheet has no chart, and so skips matplotlib's import.
    from credcore.report.charts import as_svg

    return as_svg(exhibit)
