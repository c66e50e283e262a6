"""Prefect events, on which a user's automations can act."""

import re
from collections.abc import Mapping

from prefect.events import emit_event

from credcore.loading.project import Project
from credcore.store.deliveries import Pending
from credcore.store.runs import PricedRun


def key_of(portfolio: str) -> str:
    """Return the portfolio's name in the characters that Prefect allows in an asset's key."""
    return re.sub(r"[^\w.-]+", "-", portfolio)


def of_verdict(run: PricedRun, *_: object) -> None:
    name = "published" if run.status == "published" else "held-back" if run.held_back else "draft"
    figures = run.model_dump(include={"contracts", "total_premium", "held_back"})
    _emit(name, run.portfolio, run.run_id, run.rating_year, figures)


def of_decision(run: PricedRun, *_: object) -> None:
    if run.status == "published":
        of_verdict(run.model_copy(update={"held_back": None}))
    else:
        _emit("withdrawn", run.portfolio, run.run_id, run.rating_year, {})


def of_delivery(rows: int, project: Project, pending: Pending) -> None:
    facts = {"table": project.config.publish.table, "rows": rows}
    _emit("delivered", project.config.portfolio, pending.run_id, pending.rating_year, facts)


def _emit(name: str, portfolio: str, run_id: str, year: int, facts: Mapping[str, object]) -> None:
    emit_event(
        f"credcore.run.{name}",
        {
            "prefect.resource.id": f"credcore.{key_of(portfolio)}.{run_id}",
            "prefect.resource.name": run_id,
            "credcore.portfolio": portfolio,
        },
        payload={"portfolio": portfolio, "run_id": run_id, "rating_year": year, **facts},
    )
