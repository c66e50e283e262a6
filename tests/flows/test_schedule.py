import subprocess
import sys
import time
from datetime import UTC, datetime, timedelta

from tests.folder import simulated_files, wait_for
from tests.server import serving


def ended(server, deployment, count):
    def found():
        time.sleep(1)
        runs = server.ask("flow_runs/filter", {"deployments": {"name": {"any_": [deployment]}}})
        done = [run for run in runs if run["state_type"] in ("COMPLETED", "FAILED", "CRASHED")]
        return len(done) >= count and sorted(done, key=lambda run: run["expected_start_time"])

    return wait_for(found)


def logged(folder, words):
    lines = (folder.path / "serve.log").read_text().splitlines()
    return next((line for line in lines if words in line), None)


def test_a_schedule_fires_and_a_missed_run_is_made_up_once(server, folder):
    first = (datetime.now(UTC) + timedelta(seconds=85)).replace(second=0, microsecond=0)
    second = first + timedelta(minutes=1)
    folder.write(simulated_files(years=range(first.year - 4, first.year + 1))[0])
    schedule = {"cron": f"{first.minute},{second.minute} * * * *"}
    folder.configure(portfolio="minutely", schedule=schedule)

    with serving(folder, env=server.env):
        (fired,) = ended(server, "minutely", 1)
    assert fired["state_name"] == "Completed"
    assert {*folder.premiums()["rating_year"]} == {first.year + 1}

    wait_for(lambda: datetime.now(UTC) > second)
    with serving(folder, env=server.env) as announced:
        assert announced["making_up"] == second.isoformat()
        ended(server, "minutely", 2)
    with serving(folder, env=server.env) as announced:
        assert announced["making_up"] is None
    runs = ended(server, "minutely", 2)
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

    late, stale = ended(server, "default", 2)
    assert (late["state_name"], stale["state_name"]) == ("Completed", "Failed")
    assert "data_lag = 2" in stale["state"]["message"]
    runs = server.folder.sql("select rating_year, status from runs order by 1")
    assert runs.rows() == [(2024, "published"), (2030, "failed")]
    assert "Failed: " in wait_for(lambda: logged(server.folder, "data_lag = 2"))
