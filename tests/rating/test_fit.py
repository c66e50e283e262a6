"""The fit as JSON. Run this module to store the fits of the current version."""

import json
import lzma

import duckdb
import polars as pl
import pytest

from credcore import InputError
from credcore.book.panels import panel_of
from credcore.models import registry
from credcore.models.base import Structure
from credcore.models.state_space import StateSpace
from credcore.models.stored import KINDS, stored_class
from credcore.plan import FREQUENCY
from credcore.rating.fit import VERSION, CoverFit
from credcore.store.session import script
from tests.books import REFERENCE
from tests.folder import simulated_files
from tests.steps import history_of, plan_of, priced, priced_by, tables_of

POLICIES, CLAIMS = simulated_files(contracts=24)
LEVELS = {"levels": ["region", "sector"]}
MODELS = [
    *(
        {"name": name} | (LEVELS if "hier" in name else {})
        for name in registry.BUILT_IN
        if name != "multivariate"
    ),
    {"name": "auto", "target": "frequency-severity"},
    {"name": "bayes", "likelihood": "poisson", "target": "frequency"},
    {"name": "regression", "intercept": "origin"},
    {"name": "semilinear", "functions": ["log1p", "count:sqrt", "claim:cap:900"]},
    {"name": "optimal-semilinear", "target": "cost"},
    {"name": "evolutionary", "process": "ema"},
    {"name": "evolutionary", "autocovariance": [0.2, 0.1, 0.05, 0.03, 0.02, 0.01]},
    {"name": "kalman", "process": "trend", "target": "severity"},
    {"name": "kalman", "process": "constant", "between_variance": 0},
]
SETTINGS = {
    "experience": {"trend": 0.03, "cap": 4000},
    "prior": {"factors": ["region"], "log": ["size"]},
}
CASES = {json.dumps(model): {"model": model, **SETTINGS} for model in MODELS}
SHAPED = {"smooth": True, "shrink": True, "interactions": True, "factors": ["region", "sector"]}
CASES["shaped"] = {
    "model": {
        "name": "auto",
        "candidates": ["buhlmann-straub", "poisson-gamma"],
        "target": "frequency",
    },
    "experience": {"cap": "auto", "development": [2], "development_method": "cape-cod"},
    "prior": SETTINGS["prior"] | SHAPED,
}


def by_fit(fit, policies, claims, settings):
    plan = plan_of(claims, **settings)
    return priced_by(fit, plan, tables_of(plan, policies, claims))


@pytest.mark.parametrize("case", CASES)
def test_the_fit_prices_a_contract_from_its_own_rows_alone(case):
    found = priced(POLICIES, claims=CLAIMS, **CASES[case])
    own = (rows.filter(contract="005") for rows in (POLICIES, CLAIMS))
    alone = by_fit(CoverFit.from_json(found.fit.to_json()), *own, CASES[case])
    columns = "rate", "rate_se", "pure_premium"
    expected = found.table.filter(contract="005").select(columns).row(0)
    assert alone.select(columns).row(0) == pytest.approx(expected, rel=1e-12)


def migrated(fit):
    """Return a fit of a warehouse of format 2 as the migration to format 3 leaves it."""
    statements = duckdb.extract_statements(script("migrations/003_release_0_3"))
    with duckdb.connect() as warehouse:
        warehouse.execute("create schema _store; create table _store.fits as select ? fit", [fit])
        for statement in statements:
            if "_store.fits" in statement.query:
                warehouse.execute(statement)
        return warehouse.sql("select fit from _store.fits").fetchall()[0][0]


def test_every_structure_that_a_run_can_store_has_a_kind():
    def with_subclasses(base):
        return {base}.union(*map(with_subclasses, base.__subclasses__()))

    for name in registry.BUILT_IN:
        registry.built_in(name)
    stored = {stored_class(kind) for kind in KINDS}
    others = (with_subclasses(Structure) | with_subclasses(StateSpace)) - stored
    names = {own.__name__ for own in others if own.__module__.startswith("credcore.")}
    assert names <= {"Structure", "ByRule", "Mixed", "Filtered", "PluginFit"}


@pytest.mark.parametrize("version", range(1, VERSION + 1))
def test_fits_that_were_stored_earlier_still_give_their_rates(version):
    stored = json.loads(lzma.decompress((REFERENCE / f"fits-{version}.json.xz").read_bytes()))
    assert len(stored) >= len(registry.BUILT_IN)
    for case, (fit, rates) in stored.items():
        found = by_fit(CoverFit.from_json(migrated(fit)), POLICIES, CLAIMS, CASES[case])
        assert found["rate"].to_list() == pytest.approx(rates, rel=1e-10), case


@pytest.mark.parametrize(
    "model",
    [
        {"name": "optimal-semilinear", "adjustment": "none"},
        {"name": "dependent", "collective_rate": 2},
        {"name": "buhlmann", "within_variance": "poisson"},
    ],
    ids=str,
)
def test_structures_of_a_book_of_equal_weights_survive_json(model):
    complete = pl.len().over("contract") == 5
    rows = (
        simulated_files(contracts=200)[0]
        .filter(complete)
        .with_columns(pl.col("claims") // 3, exposure=1)
    )
    plan, history = history_of(rows, model=model | {"target": "frequency"})
    (partition,) = history.partitions
    direct = plan.model.fit(panel_of(partition, FREQUENCY)).predict()["rate"]
    assert direct.n_unique() > 1
    assert priced(rows, model=model | {"target": "frequency"})["rate"].to_list() == pytest.approx(
        direct.to_list(), rel=1e-13
    )


def test_the_fit_is_strict_json_with_a_version_and_names_only_structures():
    constant = POLICIES.with_columns(size=5)  # Its standard deviation is recorded as infinite.
    text = priced(constant, prior={"numeric": ["size"]}).fit.to_json()
    assert json.loads(text, parse_constant=pytest.fail)["version"] == VERSION
    assert CoverFit.from_json(text).to_json() == text
    with pytest.raises(InputError, match="Upgrade credcore"):
        CoverFit.from_json(text.replace(f'"version":{VERSION}', f'"version":{VERSION + 1}'))
    with pytest.raises(ValueError, match='"states"'):
        CoverFit.from_json(text.replace('"kind":"buhlmann-straub"', '"kind":"states"'))
    with_unknown_field = text.replace('"terms":{', '"terms":{"dropped_since":true,')
    assert CoverFit.from_json(with_unknown_field).to_json() == text != with_unknown_field


if __name__ == "__main__":
    runs = {case: priced(POLICIES, claims=CLAIMS, **settings) for case, settings in CASES.items()}
    fits = {case: [run.fit.to_json(), run["rate"].to_list()] for case, run in runs.items()}
    with (REFERENCE / f"fits-{VERSION}.json.xz").open("xb") as file:
        file.write(lzma.compress(json.dumps(fits).encode()))
