import subprocess
import sys
from datetime import UTC, datetime, timedelta

import pytest

from credcore.config import Schedule
from tests.folder import Folder, simulated_files, wait_for
from tests.server import fall_due, logged, serving


def test_a_schedule_fires_and_a_missed_run_is_made_up_once(server, folder):
    first = (datetime.now(UTC) + timedelta(seconds=85)).replace(second=0, microsecond=0)
    second = first + timedelta(minutes=1)
    folder.write(simulated_files(years=range(first.year - 4, first.year + 1))[0])
    schedule = {"cron": f"{first.minute},{second.minute} * * * *", "repeat": True}
    folder.configure(portfolio="minutely", schedule=schedule)

    with serving(folder, env=server.env):
        (fired,) = server.ended("minutely", 1)
    assert fired["state_name"] == "Completed"
    assert {*folder.premiums()["rating_year"]} == {first.year + 1}

    wait_for(lambda: datetime.now(UTC) > second)
    with serving(folder, env=server.env) as announced:
        assert announced["making_up"] == second.isoformat()
        server.ended("minutely", 2)
    with serving(folder, env=server.env) as announced:
        assert announced["making_up"] is None
    runs = server.ended("minutely", 2)
    assert [datetime.fromisoformat(run["expected_start_time"]) for run in runs] == [first, second]
    assert folder.sql("from runs")["flow_run_id"].to_list() == [run["id"] for run in runs]


def test_a_late_run_takes_its_year_from_its_zone_and_stale_data_fails(server):
    assert server.announced["next_runs"][0]["due"].endswith("-02-29T00:00:00+01:00")
    deployment = server.ask("deployments/name/yearly/default")
    assert deployment["entrypoint"] == "credcore.flows.jobs.yearly"
    new_year_in_zurich = {
        "type": "SCHEDULED",
        "state_details": {"scheduled_time": "2022-12-31T23:00Z"},
    }
    server.ask(f"deployments/{deployment['id']}/create_flow_run", {"state": new_year_in_zurich})
    command = [sys.executable, "-m", "prefect", "deployment", "run", "yearly/default"]
    subprocess.run([*command, "-p", "year=2030"], env=server.env, check=True, capture_output=True)

    late, stale = server.ended("default", 2)
    assert (late["state_name"], stale["state_name"]) == ("Completed", "Failed")
    assert "data_lag = 2" in stale["state"]["message"]
    runs = server.folder.sql("select rating_year, status from runs order by 1")
    assert runs.rows() == [(2024, "published"), (2030, "failed")]
    assert "Failed: " in wait_for(lambda: logged(server.folder, "data_lag = 2"))


NEW_YEAR = datetime(datetime.now(UTC).year, 1, 1, tzinfo=UTC)
YEARLY = {"cron": "0 0 1 1 *"}


def recent(folder, **sections):
    years = range(NEW_YEAR.year - 4, NEW_YEAR.year + 1)
    return folder.write(simulated_files(years=years)[0]).configure(schedule=YEARLY, **sections)


def test_two_projects_of_one_odd_name_both_run_and_a_new_cron_prices_no_year_again(server, folder):
    one, other = (recent(Folder(folder.path / name), portfolio="a#b?c/d") for name in "12")
    for project in (one, other):
        fall_due(project, NEW_YEAR)
    with serving(one, env=server.env) as first, serving(other, env=server.env) as second:
        assert first["deployment"] != second["deployment"]
        for announced in (first, second):
            (run,) = server.ended(announced["deployment"].removeprefix("yearly/"), 1)
            assert run["state_name"] == "Completed"

    one.configure(portfolio="a#b?c/d", schedule={"cron": "* * * * *", "timezone": "Etc/GMT"})
    with serving(one, env=server.env) as again:
        assert (again["deployment"], again["making_up"]) == (first["deployment"], None)
        runs = server.ended(first["deployment"].removeprefix("yearly/"), 2)
    assert runs[1]["state_name"] == "AlreadyPriced"
    for project in (one, other):
        assert project.sql("select rating_year from publications").item() == NEW_YEAR.year + 1


def test_a_later_year_published_by_mistake_holds_the_scheduled_run_back(server, folder, webhook):
    recent(folder, portfolio="mistaken", notify={"urls": [webhook.url]})
    folder.text("reprice", "--year", NEW_YEAR.year + 2)
    fall_due(folder, NEW_YEAR)
    with serving(folder, env=server.env):
        (run,) = server.ended("mistaken", 1)
        assert run["state_name"] == "HeldBack"
        assert webhook.titles == ["run-0002 of mistaken is held back"]

        folder.write("contract,year\n")
        assert server.run_deployment("check/mistaken")["name"] == "Failed"
    assert webhook.titles[1:] == ["mistaken: the check failed"]


def test_a_config_that_can_no_longer_be_read_does_not_lose_the_year(server, folder, webhook):
    recent(folder, portfolio="typo", notify={"urls": [webhook.url]})
    fall_due(folder, NEW_YEAR)
    sound = folder.config.read_text()
    with serving(folder, env=server.env):
        folder.config.write_text(f"{sound}\nexpenses = 0,2")
        wait_for(lambda: webhook.titles)
        folder.config.write_text(sound)
        wait_for(lambda: "nor has any since" in folder.spawn("check", env=server.env).err, 60)
    assert webhook.titles == [f"typo: {NEW_YEAR.year + 1} is not priced"]
    folder.reprice()
    assert "No run is overdue" in folder.spawn("check", env=server.env).out


@pytest.mark.parametrize("how", ["deployment", "schedule"])
def test_a_pause_survives_a_restart_and_the_loss_of_the_deployment(server, folder, webhook, how):
    def state(flow="yearly"):
        found = server.ask(f"deployments/name/{flow}/{name}")
        return found["paused"], found["schedules"][0]["active"]

    def runner_has_registered():
        assert server.run_deployment(f"check/{name}")["name"] in ("Completed", "Failed")

    name, sections = f"paused-{how}", {"notify": {"urls": [webhook.url], "on": "published"}}
    recent(folder).configure(portfolio=name, schedule=YEARLY | {"check": "0 0 2 1 *"}, **sections)
    with serving(folder, env=server.env) as announced:
        assert announced["paused"] is False
        runner_has_registered()
        for flow in ("yearly", "check"):
            own = server.ask(f"deployments/name/{flow}/{name}")
            if how == "deployment":
                server.ask(f"deployments/{own['id']}/pause_deployment", {})
            else:
                path = f"deployments/{own['id']}/schedules/{own['schedules'][0]['id']}"
                server.ask(path, {"active": False}, "PATCH")
        wait_for(lambda: logged(folder, "was paused in Prefect"))
    paused = (True, True) if how == "deployment" else (False, False)
    assert state() == state("check") == paused

    # A year falls due meanwhile, and the config gets a schedule that is new to Prefect.
    fall_due(folder, NEW_YEAR)
    folder.configure(
        portfolio=name, schedule={"cron": "* * * * *", "check": "0 0 3 1 *"}, **sections
    )
    with serving(folder, env=server.env) as announced:
        assert (announced["paused"], announced["making_up"]) == (True, None)
        runner_has_registered()
        assert state() == state("check") == paused
    server.ask(f"deployments/{server.ask(f'deployments/name/yearly/{name}')['id']}", None, "DELETE")

    with serving(folder, env=server.env) as announced:
        runner_has_registered()
        assert (announced["paused"], state()) == (True, (True, True))
        assert webhook.titles == []
        own = server.ask(f"deployments/name/yearly/{name}")
        server.ask(f"deployments/{own['id']}/resume_deployment", {})
        # These are three checks and the yearly run. One that is cut short would send its alert again.
        server.ended(name, 4)
    assert webhook.titles == [f"run-0001 of {name} is published"]


SIGNAL_UNDER_THE_LOCK = """
import signal
from httpcore._synchronization import ThreadLock
from credcore.cli import command_line
from credcore.flows.serving import Watch

acquire, look = ThreadLock.__enter__, Watch.look

def acquire_and_signal(lock):
    ThreadLock.__enter__ = acquire
    acquire(lock)
    signal.raise_signal(signal.SIGTERM)

def look_and_signal(watch):
    ThreadLock.__enter__ = acquire_and_signal
    look(watch)

Watch.look = look_and_signal
raise SystemExit(command_line())
"""


def test_serve_stops_in_good_order_on_a_signal_in_the_middle_of_a_request(server, folder):
    recent(folder, portfolio="signalled")
    command = [sys.executable, "-P", "-c", SIGNAL_UNDER_THE_LOCK, "serve", "--config"]
    ended = subprocess.run(
        [*command, folder.config], env=server.env, capture_output=True, timeout=90
    )
    assert (ended.returncode, b"credcore stopped. " in ended.stderr) == (0, True)


@pytest.mark.parametrize(
    "cron",
    ["0 6 1 12/12 *", "0 6 1 11-11 *", "0 6 1-7 11 */7", "30 2 * 3 0#5", "30 2 25-31 3 *"],
)
def test_the_dates_announced_are_those_that_the_server_schedules(server, cron):
    from credcore.flows.dates import next_due

    schedule = {"cron": cron, "timezone": "Europe/Brussels"}
    flow = server.ask("flows/", {"name": "dates"})["id"]
    settings = {"name": cron.replace("/", "-").replace("#", "-"), "flow_id": flow}
    own = server.ask("deployments/", settings | {"schedules": [{"schedule": schedule}]})["id"]
    start = datetime(2040, 1, 1, tzinfo=UTC)
    window = {"start_time": start.isoformat(), "end_time": "2060-01-01T00:00Z"}
    server.ask(f"deployments/{own}/schedule", window | {"min_runs": 9, "max_runs": 9})
    later = {"expected_start_time": {"after_": start.isoformat()}}
    runs = server.ask(
        "flow_runs/filter", {"deployments": {"id": {"any_": [own]}}, "flow_runs": later}
    )
    scheduled = sorted(datetime.fromisoformat(run["expected_start_time"]) for run in runs)
    assert next_due(Schedule(**schedule), start, 3) == scheduled[:3]


@pytest.mark.parametrize("cron", ["0 6 LW 11 *", "0 6 31 2 *", "0 25 1 11 *"])
def test_a_cron_without_dates_is_refused_before_anything_starts(book, cron):
    assert f'cron is "{cron}"' in book.configure(schedule={"cron": cron}).refusal("check")
