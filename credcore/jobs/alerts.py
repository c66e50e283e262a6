"""Telling people how a run ended. An alert that fails is a warning, and never an error."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from pydantic import ValidationError

from credcore.config import Config, Notify, Occasion
from credcore.errors import CredcoreError, Finding, counted
from credcore.loading.config_file import read_settings
from credcore.loading.project import Project
from credcore.records import Row
from credcore.store import runs
from credcore.store.session import Session

log = logging.getLogger(__name__)

_KINDS = {"failed": "failure", "held-back": "warning", "draft": "info", "published": "success"}
_QUOTED_WARNINGS = 3


def tell(notify: Notify | None, occasion: Occasion, title: str, body: str) -> list[str]:
    """Send an alert if the config asks for alerts on this occasion, and return what went wrong."""
    if not (notify and notify.urls and occasion in notify.on):
        return []
    from credcore.remote.notify import send

    faults = send(notify.urls, f"credcore: {title}", body, _KINDS[occasion])
    for fault in faults:
        log.warning("An alert was not sent: %s", fault)
    return faults


def tell_ending(project: Project, run: runs.Run, error: str | None = None) -> None:
    """Send one alert on how a run ended. An error is sent even if the warehouse cannot be read."""
    notify, faults = project.config.notify, []
    if not (notify and run.untold):
        return
    hurried, name = replace(project.warehouse, lock_timeout=2), f"{run.run_id} of {run.portfolio}"
    outcome, title = None, f"{name} failed"
    with (
        suppress(CredcoreError, OSError),
        (hurried if error else project.warehouse).read() as session,
    ):
        row = runs.row_of(session, run.run_id)
        if row["outcome"] == "finished" and (not error or runs.is_decided(session, run)):
            outcome = _outcome(session, run, row)
            title = f"{name} is {'published' if outcome[0] == 'published' else 'priced'}, but then failed"
    if outcome:
        occasion, verb, body = outcome
        faults += tell(notify, occasion, f"{name} {verb}", body)
    if error:
        faults += tell(notify, "failed", title, f"{title}. {error}")
    with suppress(CredcoreError, OSError), hurried.write() as session:
        said = (Finding("alert_failed", f"An alert was not sent: {fault}", 0) for fault in faults)
        runs.add_warnings(session, run, said)
        runs.update(session, run, untold=False)


def _outcome(session: Session, run: runs.Run, row: Row) -> tuple[Occasion, str, str]:
    quoted, referred = row["held_back"] or "", runs.referred(session, run)
    found = [
        w.message
        for w in runs.warnings(session, run)
        if w.code != "held_back" and w.message not in quoted
    ]
    lines = [
        f"{run.run_id} priced {counted(row['contracts'], 'contract')} of {run.portfolio} for "
        f"{row['rating_year']}, at a total premium of {row['total_premium']:,.2f}.",
        *(f"Warning: {message}" for message in found[:_QUOTED_WARNINGS]),
        *[f"The view run_warnings has all {len(found)} warnings."]
        * (len(found) > _QUOTED_WARNINGS),
        *[f"The view referrals lists {counted(referred, 'contract')} for an underwriter."]
        * (referred > 0),
    ]
    if row["status"] != "draft":
        return "published", "is published", "\n".join(lines)
    lines.append(f"To approve it: credcore publish {run.run_id}")
    if row["held_back"]:
        return "held-back", "is held back", "\n".join([f"Held back: {row['held_back']}", *lines])
    return "draft", "is a draft, and awaits approval", "\n".join(lines)


def cause_of(error: BaseException) -> str:
    return str(error) if isinstance(error, CredcoreError) else repr(error)


def mark_told(error: BaseException) -> None:
    vars(error)["is_told"] = True


@contextmanager
def alerting(config_file: Path, work: str) -> Iterator[None]:
    """Send an alert for a failure that no run has recorded, such as a mistake in the config itself."""
    try:
        yield
    except Exception as error:
        if not vars(error).get("is_told"):
            tell_failure(config_file, f"{work} failed", cause_of(error))
            mark_told(error)
        raise


def tell_failure(config_file: Path, title: str, body: str, before: Config | None = None) -> None:
    """Send an alert by [notify] alone, since the rest of the config may be what is wrong.

    `before` is an earlier config, which is used if not even that section can be read.
    """
    portfolio, notify = (before.portfolio, before.notify) if before else ("", None)
    with suppress(CredcoreError, ValidationError):
        settings = read_settings(config_file)
        notify = Notify.model_validate(settings.get("notify", {}))
        portfolio = settings.get("portfolio", "default")
    tell(notify, "failed", f"{portfolio}: {title}", f"{portfolio}: {title}. {body}")
