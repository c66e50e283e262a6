"""Where a triangle comes from: listings, ledgers and policy rows, as users export them."""

from datetime import date
from itertools import pairwise

import polars as pl
import pytest

from tests.folder import Folder
from tests.level.books import LAST, simulated
from tests.level.test_references import ONE_RISK, PEER, UK_MOTOR

pytestmark = pytest.mark.unstored

BOOK, MIDYEAR = simulated(0, contracts=60), simulated(0, contracts=60, month=6)
VALUED, YEAR, LAG = pl.col("valued"), pl.col("date").dt.year(), pl.col("lag")
YEAR_ENDS = [date(year, 12, 31) for year in range(LAST - 5, LAST + 1)]


def adjustment(folder, cover=None):
    folder.price("--draft")
    return folder.fit.covers[cover].fit.adjustment


def links_of(folder, book=BOOK, form="listings", **settings):
    return adjustment(book.write(folder, form, **settings)).amounts.ratios


def by_hand(listings, figure=None, cohort=YEAR, days=YEAR_ENDS):
    """Σ later / Σ earlier, over the accident years and the listings that have both."""
    figure = pl.sum("amount") if figure is None else figure
    totals = listings.group_by(year=cohort, valued=VALUED).agg(total=figure)
    totals = {(year, day): total for year, day, total in totals.rows()}
    pairs = [*pairwise(days)]
    links = []
    for age in range(5):
        cells = [
            (totals[a.year - age, a], totals[a.year - age, b])
            for a, b in pairs
            if (a.year - age, a) in totals and (a.year - age, b) in totals
        ]
        links += [sum(b for _, b in cells) / sum(a for a, _ in cells)] if cells else []
    return links


@pytest.mark.parametrize(
    "valued",
    [
        LAG - 1,
        LAG * 12,
        LAG * 12 - 12,
        LAG * 4,
        pl.col("year") + LAG - 1,
        pl.date(pl.col("year") + LAG - 1, 12, 31),
        pl.format("{}-12", pl.col("year") + LAG - 1),
        pl.format("{}Q4", pl.col("year") + LAG - 1),
        pl.format("Dec {}", pl.col("year") + LAG - 1),
        (pl.col("year") + LAG - 1) * 100 + 12,
        pl.format("{} months", LAG * 12),
    ],
    ids=range(11),
)
def test_every_way_to_write_a_valuation_gives_the_same_pattern(folder, valued):
    folder.write(UK_MOTOR.with_columns(lag=valued).sample(fraction=1, shuffle=True, seed=0))
    found = adjustment(folder.configure(ONE_RISK)).amounts
    assert found.ages == [12, 24, 36, 48, 60, 72, 84]
    assert found.ratios == pytest.approx(PEER["ldf_volume"])
    assert "development_estimated" in folder.warnings()


def test_years_and_valuations_may_both_be_numbered(folder):
    rows = UK_MOTOR.with_columns(pl.col("year") - 2006).with_columns(lag=pl.col("year") + LAG - 1)
    found = adjustment(folder.write(rows).configure(ONE_RISK))
    assert found.amounts.ratios == pytest.approx(PEER["ldf_volume"])


def test_an_incremental_triangle_has_the_pattern_of_its_running_totals(folder):
    rows = UK_MOTOR.with_columns(pl.col("amount").diff().over("year").fill_null(pl.col("amount")))
    found = adjustment(folder.write(rows).configure(ONE_RISK | {"incremental": True}))
    assert found.amounts.ratios == pytest.approx(PEER["ldf_volume"])


def test_a_missing_valuation_is_not_0(folder):
    rows = UK_MOTOR.filter((pl.col("year") != 2009) | (LAG != 2))
    first, second, *others = adjustment(folder.write(rows).configure(ONE_RISK)).amounts.ratios
    assert first == pytest.approx(
        (6726 + 7703 + 7750 + 7897 + 9650) / (3511 + 4001 + 4295 + 4150 + 5102)
    )
    assert second == pytest.approx((8992 + 9981 + 9773 + 10217) / (6726 + 7703 + 7750 + 7897))
    assert others == pytest.approx(PEER["ldf_volume"][2:])


@pytest.mark.parametrize("form", ["listings", "ledger", "triangle"])
def test_each_form_of_the_same_losses_has_the_links_by_hand(folder, form):
    assert links_of(folder, form=form) == pytest.approx(by_hand(BOOK.listings()), rel=1e-6)


@pytest.mark.parametrize("form", ["listings", "reported", "triangle"])
def test_counts_have_links_of_their_own_and_keep_cape_cod(folder, form):
    found = adjustment(BOOK.write(folder, form, model={"target": "frequency"}))
    assert found.counts.ratios == pytest.approx(by_hand(BOOK.listings(), pl.len()))
    factors = pl.col("year").replace_strict(range(LAST, LAST - 6, -1), found.counts.factors)
    used_up = BOOK.policies.select((pl.col("exposure") / factors).sum()).item()
    totals = folder.prices.covers[0].rates.balance
    assert totals.loss / totals.weight == pytest.approx(BOOK.listing(BOOK.valued).height / used_up)


def test_a_link_compares_only_losses_that_had_occurred_by_the_earlier_valuation(folder):
    days = [day.replace(month=6, day=30) for day in YEAR_ENDS]
    to_june = pl.col("date").dt.offset_by("6mo").dt.year()
    # The book began within the first of those years, which is left out.
    expected = by_hand(MIDYEAR.listings().filter(to_june > LAST - 5), cohort=to_june, days=days)
    assert links_of(folder, MIDYEAR) == pytest.approx(expected)


def test_a_ledger_with_reserves_and_recoveries_is_its_listings_of_incurred_losses(folder):
    paid = pl.col("amount").cum_sum().over("id")
    ledger = BOOK.payments.sort("paid_on").with_columns(
        reserve=((pl.sum("amount").over("id") - paid) * 0.6).round(2),
        recovered=(pl.col("amount") * (pl.col("id") % 7 == 0) / 5).round(2),
    )
    ledger = ledger.filter(pl.col("paid_on") <= BOOK.valued).join(
        BOOK.claims["id", "contract", "date"], on="id", maintain_order="left"
    )
    incurred = pl.sum("amount") - pl.sum("recovered") + pl.last("reserve")
    listings = pl.concat(
        ledger.filter(pl.col("paid_on") <= day)
        .group_by("id")
        .agg(pl.first("date"), amount=incurred, valued=day)
        for day in YEAR_ENDS
    )
    keys = {"reserve": "reserve", "recoveries": "recovered"}
    assert links_of(folder, form="ledger", rows=ledger, claims=keys) == pytest.approx(
        by_hand(listings)
    )

    todays = ledger.with_columns(pl.last("reserve").over("id"))
    assert adjustment(BOOK.write(folder, "ledger", todays, claims=keys)).amounts is None
    assert "only today's reserves" in folder.warnings()["no_triangle"]


def test_estimated_factors_come_from_capped_claims_and_the_excess_keeps_the_total(folder):
    settings = {"development_method": "gross-up", "tail": 1.0}
    found = adjustment(BOOK.write(folder, "listings", experience=settings | {"cap": 2000}))
    capped = pl.col("amount").clip(upper_bound=2000).sum()
    links = by_hand(BOOK.listings(), capped)
    assert found.amounts.ratios == pytest.approx(links)

    def ultimate(figure, links):
        totals = BOOK.listing(BOOK.valued).group_by(YEAR).agg(figure).sort("date", descending=True)
        return sum(
            own * pl.Series([1.0, *links[n:]]).product() for n, own in enumerate(totals[:, 1])
        )

    full = ultimate(pl.sum("amount"), by_hand(BOOK.listings()))
    assert found.excess == pytest.approx(full - ultimate(capped, links))
    assert folder.prices.covers[0].adjusted.totals["amount"] == pytest.approx(full)


def test_a_claim_keeps_its_value_where_listings_have_only_those_that_changed(folder):
    rows = BOOK.listings().filter(pl.col("amount").diff().over("id").ne_missing(0))
    assert rows.height < 0.8 * BOOK.listings().height
    complete = BOOK.write(folder, "listings").reprice()["rate"]
    assert BOOK.write(folder, "listings", rows).reprice()["rate"].to_list() == pytest.approx(
        complete.to_list()
    )


def test_a_claim_that_a_complete_listing_drops_falls_to_0(folder):
    is_gone = (pl.col("id") % 40 == 0) & (VALUED.dt.year() > YEAR + 1)
    rows = BOOK.listings().filter(~is_gone)
    assert links_of(folder, rows=rows, claims={"complete_listing": True}) == pytest.approx(
        by_hand(rows)
    )


@pytest.mark.parametrize(
    "is_listed",
    [VALUED.dt.year() >= LAST - 1, VALUED.dt.year() - YEAR < 4],
    ids=["only the last two listings", "each has four years"],
)
def test_years_that_a_listing_does_not_reach_are_not_compared(folder, is_listed):
    rows = BOOK.listings().filter(is_listed)
    assert links_of(folder, rows=rows) == pytest.approx(by_hand(rows))


def test_an_account_that_came_with_its_past_was_not_at_0_before(folder):
    large = BOOK.policies.filter(pl.col("exposure") > 8)["contract"].implode()
    is_new = pl.col("contract").is_in(large)
    rows = BOOK.listings().filter(~is_new | (VALUED.dt.year() == LAST))
    assert links_of(folder, rows=rows) == pytest.approx(by_hand(rows.filter(~is_new)), rel=0.005)


@pytest.mark.parametrize("past", [1, 5])
def test_small_accounts_that_bring_their_past_are_no_late_claims(folder, past):
    book, number = simulated(0, contracts=3000), pl.col("contract").str.slice(1).cast(int)
    joined = LAST - (number % 8).clip(upper_bound=5)
    book.policies = book.policies.filter(pl.col("year") >= joined - past)
    known = book.listings().filter(pl.col("id") % 20 == 0, joined - past <= YEAR)
    totals = [
        book.write(folder, "listings", own).reprice("--draft")["premium"].sum()
        for own in (known, known.filter(VALUED.dt.year() >= joined))
    ]
    assert totals[1] == pytest.approx(totals[0], rel=0.02)


def test_years_that_were_valued_once_are_developed_from_then(folder):
    book, is_new = simulated(0, contracts=400), pl.col("contract") < "C0200"
    is_of_last_insurer = is_new & (YEAR < LAST - 1)
    rows = book.listings().filter(~is_of_last_insurer | (VALUED.dt.year() == LAST - 2))
    true = book.write(folder, "ultimate").reprice()["rate"][:200].sum()
    assert book.write(folder, "listings", rows).reprice()["rate"][:200].sum() == pytest.approx(
        true, rel=0.03
    )


@pytest.mark.parametrize("since", [LAST - 1, LAST])
def test_claims_that_get_new_ids_are_asked_about(folder, since):
    rows = BOOK.listings().with_columns(pl.col("id") + 10**6 * (VALUED.dt.year() >= since))
    assert "given new ids" in BOOK.write(folder, "listings", rows).held_back("claims_unlisted")
    found = links_of(folder, rows=rows, claims={"complete_listing": True})
    assert found == pytest.approx(by_hand(BOOK.listings()))


@pytest.mark.parametrize("column", ["status", "reserve"])
def test_listings_of_open_claims_alone_are_asked_about(folder, column):
    ultimate = BOOK.claims.select("id", ultimate="amount")
    rows = BOOK.listings().join(ultimate, on="id", maintain_order="left")
    rows = rows.with_columns(reserve=(pl.col("ultimate") - pl.col("amount")).round(0).abs())
    is_open, keys = pl.col("reserve") > 0, {"reserve": "reserve"} if column == "reserve" else {}
    rows = rows.with_columns(
        status=pl.when(is_open).then(pl.lit("Open")).otherwise(pl.lit("Closed"))
    )
    columns = "id", "contract", "date", "valued", "amount", column
    assert not BOOK.write(folder, "listings", rows.select(columns), claims=keys).price()
    BOOK.write(folder, "listings", rows.filter(is_open).select(columns), claims=keys)
    assert "only open claims" in folder.held_back("claims_cut_short")


def test_a_seasonal_ledger_is_valued_at_the_end_of_the_year(folder):
    rows = pl.concat(
        BOOK.policies.with_columns(date=pl.date("year", month, 1), amount=100 * pl.col("exposure"))
        for month in (5, 6, 7)
    )
    rows = rows.with_row_index("id").with_columns(paid_on=pl.col("date") + pl.duration(days=20))
    found = BOOK.write(folder, "ledger", rows.drop("year", "exposure")).reprice()
    assert found["rate"].mean() == pytest.approx(300)


def test_years_without_dates_have_their_true_factor_in_mid_year(folder):
    book = simulated(0, contracts=2000, month=6, delay=0.9)
    early = book.claims.filter(pl.col("date").dt.month() <= 6, YEAR < LAST)
    paid = book.payments.join(early["id", "date"], on="id")
    paid = paid.filter(pl.col("paid_on") <= pl.date(YEAR, 6, 30))
    found = adjustment(book.write(folder, "triangle")).amounts.points[6]
    assert found == pytest.approx(early["amount"].sum() / paid["amount"].sum(), rel=0.08)


def test_counts_are_developed_beside_amounts_of_the_policy_file(folder):
    keys = {"policies": {"amount": "amount"}, "claims": {"amount": None}}
    BOOK.write(folder, "reported", model={"target": "frequency"}, **keys)
    found = adjustment(folder.write(BOOK.policies.with_columns(amount=1000 * pl.col("exposure"))))
    assert found.counts.ratios == pytest.approx(by_hand(BOOK.listings(), pl.len()))


def test_an_account_that_lapsed_is_as_old_as_at_its_last_listing(folder):
    book = simulated(0, contracts=400)
    has_left = pl.col("contract") < "C0200"
    book.policies = book.policies.filter(~has_left | (pl.col("year") < LAST - 1))
    known = book.listings().filter(~has_left | (YEAR < LAST - 1))
    rows = known.filter(~has_left | (VALUED.dt.year() < LAST - 1))
    rates = [book.write(folder, "listings", own).reprice()["rate"] for own in (known, rows)]
    assert rates[1][:200].mean() == pytest.approx(rates[0][:200].mean(), rel=0.02)


def test_each_account_may_have_its_own_day_of_valuation(folder):
    book, rows = simulated(0, contracts=600), []
    for month in range(1, 13):
        own = book.listings([date(day.year, month, 20) for day in YEAR_ENDS])
        rows.append(own.filter(pl.col("contract").str.slice(1).cast(int) % 12 == month - 1))
    true = book.write(folder, "ultimate").reprice()["premium"].sum()
    found = book.write(folder, "listings", pl.concat(rows)).reprice()["premium"].sum()
    assert found == pytest.approx(true, rel=0.025)


@pytest.mark.parametrize("month", [3, 6, 9])
def test_the_latest_listing_may_be_out_of_step_with_the_others(folder, month):
    book = simulated(0, contracts=600, month=month)
    rows = book.listings([*YEAR_ENDS[:-1], book.valued])
    true = book.write(folder, "ultimate").reprice()["premium"].sum()
    assert book.write(folder, "listings", rows).reprice()["premium"].sum() == pytest.approx(
        true, rel=0.025
    )


def last_changed(day):
    changed = BOOK.payments.filter(pl.col("paid_on") <= day).group_by("id").agg(pl.max("paid_on"))
    return (
        BOOK.listing(day)
        .join(changed, on="id")
        .with_columns(valued="paid_on")
        .drop("paid_on", "reported")
    )


@pytest.mark.parametrize(
    "rows",
    [
        lambda: BOOK.listings([date(LAST, 11, 30), BOOK.valued]),
        lambda: BOOK.listings([BOOK.valued]),
        lambda: last_changed(BOOK.valued),
        lambda: pl.concat(map(last_changed, YEAR_ENDS[-2:])).unique(maintain_order=True),
    ],
    ids=["a month apart", "one listing", "last changed", "last changed, in two extracts"],
)
def test_these_are_no_triangle_and_a_note_says_so(folder, rows):
    assert adjustment(BOOK.write(folder, "listings", rows())).amounts is None
    assert "not developed" in folder.warnings()["no_triangle"]
    BOOK.write(folder, "listings", rows(), experience={"development": "auto"})
    assert "needs a triangle" in folder.refusal()


def test_a_ledgers_reserves_need_the_claims_ids(folder):
    """Without them, the reserve after every movement would count."""
    keys = {"id": None, "payments": None, "reserve": "reserve"}
    BOOK.write(folder, "ledger", BOOK.ledger().with_columns(reserve=100), claims=keys)
    assert "needs payments = true" in folder.refusal()


def test_a_mistyped_date_of_payment_does_not_age_the_ledger(folder):
    rows = BOOK.ledger().sort("paid_on")
    late = rows.with_columns(rows["paid_on"].clone().scatter(rows.height - 1, date(2042, 12, 31)))
    assert links_of(folder, form="ledger", rows=late) == links_of(folder, form="ledger")


def test_months_develop_as_their_year_does(folder):
    month = pl.col("date").dt.month_start()
    totals = BOOK.listings().group_by("valued", year=month).agg(pl.sum("amount"))
    rows = totals.with_columns(exposure=10, lag=(VALUED - pl.col("year")).dt.total_days() // 30.4)
    mapping = ONE_RISK | {"valued": "valued"}
    found = adjustment(folder.write(rows).configure(mapping)).amounts
    assert found.ratios == pytest.approx(by_hand(BOOK.listings()), rel=0.01)


@pytest.mark.parametrize("form", ["listings", "ledger", "triangle"])
def test_partitions_reruns_and_stored_rows_give_the_same_prices(folder, tmp_path, form):
    book = simulated(1, contracts=40, is_dated=form != "triangle", month=9)
    settings = {"experience": {"trend": "auto", "cap": 5000 if form != "triangle" else 5e4}}
    expected = book.write(folder, form, **settings).reprice()["premium"].to_list()
    stored = book.write(Folder(tmp_path / "stored"), form, **settings)
    stored.text("ingest")
    assert stored.reprice()["premium"].to_list() == pytest.approx(expected, abs=0.011)
    split = book.write(stored, form, compute={"partitions": 3}, **settings).reprice()
    assert split["premium"].to_list() == pytest.approx(expected, abs=0.011)
    assert stored.json("rerun", "1")["identical"]


def test_a_rare_cover_is_valued_when_the_book_is(folder):
    is_rare = pl.col("id") % 25 == 0
    rows = BOOK.listings().filter(pl.col("amount").diff().over("id").ne_missing(0))
    rows = rows.filter(~is_rare | (VALUED.dt.year() < LAST)).with_columns(cover=is_rare)
    BOOK.write(folder, "listings", rows, policies={"cover": "cover"}, claims={"cover": "cover"})
    folder.write(BOOK.policies.join(pl.DataFrame({"cover": [True, False]}), how="cross"))
    folder.price("--draft")
    assert len({cover.years.schedule.latest for cover in folder.book.covers.values()}) == 1


def test_each_cover_has_its_own_pattern(folder):
    quick = simulated(2, contracts=60, delay=0.1)
    rows = pl.concat(
        book.listings().with_columns(pl.col("id") * 2 + n, cover=pl.lit(name))
        for n, (name, book) in enumerate({"slow": BOOK, "quick": quick}.items())
    )
    BOOK.write(folder, "listings", rows, policies={"cover": "cover"}, claims={"cover": "cover"})
    folder.write(BOOK.policies.join(pl.DataFrame({"cover": ["slow", "quick"]}), how="cross"))
    for name, book in {"slow": BOOK, "quick": quick}.items():
        assert adjustment(folder, name).amounts.ratios == pytest.approx(by_hand(book.listings()))
