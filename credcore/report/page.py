"""The report as one page, with no script and nothing to fetch."""

from __future__ import annotations

from jinja2 import Environment, PackageLoader, StrictUndefined

from credcore.report.charts import as_svg
from credcore.report.exhibit import shown
from credcore.report.exhibits import Report


def render(report: Report) -> str:
    templates = Environment(
        loader=PackageLoader("credcore.report", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return templates.get_template("page.html.j2").render(report=report, as_svg=as_svg, shown=shown)
