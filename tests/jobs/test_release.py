"""The first release's premiums are still given, and the stored fit gives them again."""

import json

import pytest

from credcore.compute.runner import Runner
from credcore.jobs import jobs
from credcore.jobs.inputs import read_inputs
from credcore.loading.project import Project
from credcore.plan import Plan
from credcore.rating.fit import CoverFit
from credcore.store import runs
from credcore.store.files import kept_open
from tests.folder import Folder, simulated_files
from tests.reference import release
from tests.steps import priced, priced_by

RELEASE = json.loads(release.FILE.read_text())


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    return release.write_book(Folder(tmp_path_factory.mktemp("release")))


def assert_as_released(premiums, case):
    if case == "renewals and limits":  # The release gave a level never seen too low a relativity.
        assert premiums["contract"][-1] == "new"
        premiums = premiums.head(-1)
    for name, figures in RELEASE[case].items():
        expected = figures[: len(premiums["rate"])]
        if name == "premium" and case.startswith("half years"):
            continue  # The release priced last year's volume, and not that on cover as it ends.
        iterates = case.startswith(("kalman", "auto"))
        assert premiums[name].to_list() == pytest.approx(expected, rel=1e-6 if iterates else 1e-10)


# Each model goes through the warehouse once, and each shape of book does.
BY_STEPS = [
    case
    for case in release.CASES
    if case.split(", ")[0] in release.MODELS.split() and not case.endswith("prior, claims")
]


@pytest.mark.parametrize("case", BY_STEPS)
def test_the_steps_give_the_releases_premiums(case):
    (policies, claims), settings = simulated_files(contracts=24), release.CASES[case]
    found = priced(policies, **settings | {"claims": claims if "claims" in settings else None})
    assert_as_released(found, case)


@pytest.mark.parametrize("case", [case for case in release.CASES if case not in BY_STEPS])
def test_a_run_gives_the_releases_premiums_and_its_stored_fit_the_same_bits(shared, case):
    settings = release.CASES[case]
    portfolio = str(
        [settings.get(key) for key in ("policies", "claims", "prior")]
    )  # It loads once.
    project = Project.open(shared.configure(**settings, portfolio=portfolio).config)
    with kept_open():
        run_id = jobs.reprice(project, Runner(), draft=True)
        with project.warehouse.read() as session:
            run = runs.find(session, run_id)
            fit, plan = CoverFit.from_json(runs.fits(session, run)[None]), Plan.of(run.settings)
        again = priced_by(fit, plan, read_inputs(project.warehouse, plan, shared.path, run))
    assert_as_released(stored := shared.premiums(run_id), case)

    if case.startswith("half years"):
        days = 123 if "dated" in case else 184  # from 1 July to the as-of day
        last = simulated_files(contracts=24)[0].filter(year=2022)["exposure"].to_numpy()
        assert stored.filter("in_force")["exposure"].to_numpy() == pytest.approx(
            0.4 * last * 365 / days
        )
    assert again.select(stored.columns[4:-2]).equals(stored[:, 4:-2])
