"""The job for a person's decision on a run: publish or withdraw it, deliver that, and send an alert."""

from credcore.compute.runner import Runner
from credcore.errors import InputError
from credcore.jobs import alerts
from credcore.jobs.approval import publish_by_hand
from credcore.jobs.billing import NotDelivered, deliver_pending
from credcore.loading.project import Project
from credcore.store import runs
from credcore.store.session import current_user


def decide(project: Project, runner: Runner, run: str, withdraw: bool, note: str | None) -> str:
    """Publish or withdraw a run, and return its id."""
    with project.warehouse.read() as session:
        record = runs.find(session, run)
    if record.kind == "rerun":
        raise InputError(
            f"{record.run_id} is a rerun, and publishes nothing. Publish {record.rerun_of}."
        )
    project = project.of_portfolio(record.portfolio)
    notify, name = project.config.notify, f"{record.run_id} of {record.portfolio}"
    with project.warehouse.exclusive(record.portfolio):
        runner.step(publish_by_hand, project, record, withdraw, note, runner.flow_run_id)
        done = "withdrawn" if withdraw else "published"
        body = f"{name} was {done} for {record.rating_year} by {current_user()}. {note or ''}"
        alerts.tell(notify, "published", f"{name} is {done}", body.strip())
        try:
            deliver_pending(project, runner, record.run_id)
        except NotDelivered as error:
            alerts.tell(notify, "failed", f"{name} is {done}, but not delivered", str(error))
            raise
    return record.run_id
