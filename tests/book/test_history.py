from datetime import date

import numpy as np
import polars as pl
import pytest

from credcore.book.history import CoverRows, build_history
from credcore.book.panels import panel_of
from credcore.book.times import Clock
from credcore.plan import COST, FREQUENCY, SEVERITY
from tests.steps import history_of


def frame(columns, *rows):
    return pl.DataFrame(rows, columns.split(), orient="row")


SPLIT_YEAR = CoverRows(
    frame("contract_key contract", (2, "B"), (1, "A")),
    frame(
        "contract_key year line exposure profile",
        (2, 2020, 5, 2.0, 7),
        (1, 2020, 4, 0.75, 9),
        (1, 2021, 3, 1.0, 7),
        (1, 2020, 2, 0.25, 7),
    ),
    frame(
        "contract_key year line amount",
        (1, 2020, None, 100.0),
        (2, 2020, 5, 7.0),
        (1, 2020, 2, 30.0),
    ),
    profiles=frame("profile", (9,), (7,)).with_columns(region=pl.lit("north")),
)


def test_a_claim_goes_to_its_row_or_to_its_years_rows_by_exposure():
    rows = build_history(Clock(), SPLIT_YEAR).rows
    assert rows["line", "claims", "amount"].rows() == [
        (2, 1.25, 55),
        (4, 0.75, 75),
        (3, 0, 0),
        (5, 1, 7),
    ]


def test_the_rows_of_a_year_add_up_and_their_priors_are_averaged():
    history = build_history(Clock(), SPLIT_YEAR)
    panel = panel_of(history, FREQUENCY, prior_rates=np.array([0.1, 0.5]))
    assert (panel.offsets.tolist(), panel.year.tolist()) == ([0, 2, 3], [2020, 2021, 2020])
    assert (panel.exposure.tolist(), panel.loss.tolist()) == ([1, 1, 2], [2, 0, 1])
    assert panel.prior == pytest.approx([0.25 * 0.1 + 0.75 * 0.5, 0.1, 0.1])
    sizes = panel_of(history, COST).claim_sizes
    assert (sizes.row.tolist(), sizes.amount.tolist()) == ([0, 0, 2], [100, 30, 7])
    assert panel_of(history, SEVERITY).ratio.tolist() == [65, 7]


def test_time_renews_for_a_full_year_and_an_incomplete_volume_is_annualised(policies):
    (history,) = history_of(policies.with_columns(pl.col("exposure") / 40))[1].partitions
    assert {*history.renewals["exposure"]} == {1}
    (history,) = history_of(policies, mapping={"valuation_date": date(2022, 3, 14)})[1].partitions
    latest, renewing = policies.filter(year=2022), history.renewals.filter("in_force")
    assert history.ids(renewing["contract_key"]).equals(latest["contract"])
    assert renewing["exposure"].to_numpy() == pytest.approx(5 * latest["exposure"].to_numpy())
