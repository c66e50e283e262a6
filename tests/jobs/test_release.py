"""The first release's premiums are still given, and the stored fit gives them again."""

import json

import pytest

from credcore.jobs import jobs
from credcore.jobs.inputs import read_rows, resolve_inputs
from credcore.jobs.runner import Runner
from credcore.loading.project import Project
from credcore.models.auto import FIRST_FOR_AMOUNTS, FIRST_FOR_COUNTS
from credcore.rating.fit import BookFit
from credcore.rating.plan import Plan
from credcore.store import runs
from tests.folder import Folder, simulated_files
from tests.reference import release
from tests.steps import priced, priced_by

RELEASE = json.loads(release.FILE.read_text())


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    return release.write_book(Folder(tmp_path_factory.mktemp("release")))


@pytest.fixture(scope="module")
def rounds_alike():
    return release.probe() == RELEASE["probe"]


def as_released(case):
    """`auto` keeps its prices where its candidates are listed."""
    settings = release.CASES[case]
    if not case.startswith("auto"):
        return settings
    candidates = FIRST_FOR_COUNTS if "two legs" in case else FIRST_FOR_AMOUNTS
    return settings | {"model": settings["model"] | {"candidates": candidates}}


def assert_as_released(premiums, case, rounds_alike):
    # On a processor that rounds otherwise, the release's own filters end up to 1.2e-5 elsewhere.
    searches = case.startswith(("kalman", "auto")) and not rounds_alike
    if case == "renewals and limits":  # The release gave a level never seen too low a relativity.
        assert premiums["contract"][-1] == "new"
        premiums = premiums.head(-1)
    for name, figures in RELEASE[case].items():
        expected = figures[: len(premiums["rate"])]
        if name == "premium" and case.startswith("half years"):
            continue  # The release priced last year's volume, and not that on cover as it ends.
        cent = 0.011 * (searches and name == "premium")
        assert premiums[name].to_list() == pytest.approx(
            expected, rel=1e-4 if searches else 1e-10, abs=cent
        )


# Each model goes through the warehouse once, and each shape of book does.
BY_STEPS = [
    case
    for case in release.CASES
    if case.split(", ")[0] in release.MODELS.split() and not case.endswith("prior, claims")
]


@pytest.mark.parametrize("case", BY_STEPS)
def test_the_steps_give_the_releases_premiums(rounds_alike, case):
    (policies, claims), settings = simulated_files(contracts=24), as_released(case)
    found = priced(policies, **settings | {"claims": claims if "claims" in settings else None})
    assert_as_released(found, case, rounds_alike)


@pytest.mark.parametrize("case", [case for case in release.CASES if case not in BY_STEPS])
def test_a_run_gives_the_releases_premiums_and_its_stored_fit_the_same_bits(
    shared, rounds_alike, case
):
    settings = as_released(case)
    portfolio = str(
        [settings.get(key) for key in ("policies", "claims", "prior")]
    )  # It loads once.
    project = Project.open(shared.configure(**settings, portfolio=portfolio).config)
    run_id = jobs.reprice(project, Runner(), draft=True)
    assert_as_released(stored := shared.premiums(run_id), case, rounds_alike)

    if case.startswith("half years"):
        days = 123 if "dated" in case else 184  # from 1 July to the as-of day
        last = simulated_files(contracts=24)[0].filter(year=2022)["exposure"].to_numpy()
        assert stored.filter("in_force")["exposure"].to_numpy() == pytest.approx(
            0.4 * last * 365 / days
        )

    with project.warehouse.read() as session:
        run = runs.find(session, run_id)
        fit, plan = BookFit.from_json(runs.fits(session, run)[None]), Plan.of(run.settings)
        inputs = resolve_inputs(session, project.warehouse, plan, run)
    again = priced_by(fit, plan, read_rows(inputs, *inputs.covers))
    assert again.select(stored.columns[4:-2]).equals(stored[:, 4:-2])
