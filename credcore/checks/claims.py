"""Rules about the rows of all claims files together."""

import polars as pl

from credcore import days
from credcore.book.tables import SourceRows, ranked_by
from credcore.checks import ALL, LITTLE, SOME, Checklist, Findings, Refusal, describe_reject
from credcore.checks.files import too_many
from credcore.checks.loaded import SAME_CLAIM, Loaded
from credcore.config import Claims
from credcore.errors import counted, listed

MOST = 0.5
NEARLY_ALL = 0.95
# So many claims do not repeat by chance: if their amounts tell them apart, and if they do not.
DISTINCT_REPEATS, REPEATS = 3, 20
MISSED = 20  # So many expected losses are not all absent by chance.

CLAIM_ROWS = Checklist[Loaded]()
ALL_CLAIM_ROWS = Checklist[Loaded]()  # These rules need a whole book, so a quote goes without.


def _settings(loaded: Loaded) -> Claims:
    assert loaded.config.claims
    return loaded.config.claims


@CLAIM_ROWS
def claims_restated(loaded: Loaded) -> Findings:
    rows, settings = loaded.claim_rows, _settings(loaded)
    if not rows["mark"].count():
        return
    marks, replaced = dict(rows["mark"].value_counts().rows()), rows.filter(~pl.col("is_current"))
    if (moved := marks.get("moved", 0)) > max(2, settings.max_rejected * rows.height):
        example = rows.filter(mark="moved")["claim_id"].sort()[0]
        yield Refusal(
            f"{moved:,} of {counted(rows.height, 'claim')} share their id with a claim of another "
            f'contract, such as "{example}", which would replace them. The column id in [claims] must '
            "name one claim of the whole book. Map another column, or none."
        )
    # Valuations are meant to replace each other, and mostly rise.
    if "may be a payment" in marks or marks.get("fell", 0) > MOST * replaced.height:
        worth = f" ({replaced['amount'].sum():,.2f} in all)" * bool(replaced["amount"].count())
        later = "valuations" if settings.valued else "rows of the same id"
        advice = (
            ", without valued"
            if settings.valued
            else ". If they are valuations, map their date as valued"
        )
        yield (
            f"Later {later} replace {counted(replaced.height, 'claim row')}{worth}. If they are "
            f"payments that should add up, set payments = true in [claims]{advice}.",
            replaced.height / rows.height,
        )
    if count := marks.get("in several files"):
        yield (
            f"Several files value the same contract and date on the same day, in {counted(count, 'row')}. "
            "Those rows add up. If one file restates the other, map id in [claims].",
            count / rows.height,
        )


@CLAIM_ROWS
def orphan_claims(loaded: Loaded) -> Findings:
    limit = _settings(loaded).max_rejected
    for load in loaded.with_rejects("claims"):
        orphans, unreadable = loaded.rejects(load)
        given = pl.concat(
            [loaded.claims.filter(load_id=load.load_id)["amount"], unreadable["amount"]]
        )
        lost = pl.concat([orphans["amount"], unreadable["amount"]])
        of_amount = float(lost.abs().sum()) / (float(given.abs().sum()) or 1)
        share = max(len(lost) / len(given), of_amount)
        if share > limit:
            size = (
                f"{len(lost):,} of {counted(len(given), 'claim')} ({of_amount:.2%} of the amount)"
            )
            yield too_many(loaded.first_rejects(load), size, limit, "claims")
        worth = f", {orphans['amount'].sum():,.2f} in all," * bool(orphans["amount"].count())
        first = orphans.sort("line").row(0, named=True) | {"file": load.file}
        where = (
            f"The first: {describe_reject(first)}"
            if loaded.is_quote
            else "See the view rejected_rows."
        )
        yield (
            f"{load.file}: the prices leave out {counted(orphans.height, 'claim')}{worth} that no policy "
            f"row covers. {where}",
            of_amount or share,
        )


@ALL_CLAIM_ROWS
def overlapping_claims(loaded: Loaded) -> Findings:
    if not loaded.tables.share_a_year("claims"):
        return
    alike, rows, before = loaded.alike_claims, pl.col("rows"), pl.col("rows_before")
    holder = pl.when(rows == rows.cum_max()).then("load_id").forward_fill()
    compared = (
        ranked_by(loaded.tables.precedence, alike)
        .sort("precedence")
        .with_columns(
            rows_before=rows.cum_max().shift().over(SAME_CLAIM),
            earlier=holder.shift().over(SAME_CLAIM),
        )
    )
    in_shared_years = compared.filter(before.is_not_null().any().over("load_id", "year"))
    by_load = in_shared_years.group_by("load_id").agg(
        rows.sum(),
        pl.col("earlier").drop_nulls().mode().min(),
        repeats=pl.min_horizontal(rows, before).filter(before.is_not_null()).sum(),
        equal=rows.filter(rows == before).sum(),
        amounts=pl.col("amount").filter(before.is_not_null()).drop_nulls().n_unique(),
    )
    for load in by_load.sort("load_id").to_dicts():
        file, other = (loaded.tables.files[load[name]] for name in ("load_id", "earlier"))
        repeats = load["repeats"]
        shared = (
            f"{file} repeats {counted(repeats, 'claim')} of {other}, in contract, date and amount."
        )
        advice = (
            f"If it replaces that file, take {other} out of path and run `credcore ingest --retract "
            f"{load['earlier']}`. Otherwise map id in [claims], or put both in one file."
        )
        is_copy = (
            repeats >= DISTINCT_REPEATS and repeats > MOST * load["rows"]
            if load["amounts"] > MOST * repeats
            else load["equal"] >= max(REPEATS, NEARLY_ALL * load["rows"])
        )
        if is_copy:
            yield Refusal(f"The claims files overlap: {shared} They would count twice. {advice}")
        yield f"{shared} All are counted. {advice}", repeats / alike["rows"].sum()


@CLAIM_ROWS
def doubled_claims(loaded: Loaded) -> Findings:
    """Warn of a year, or a whole file, in which nearly all claims come in pairs."""
    if loaded.claim_rows.height < 2 * DISTINCT_REPEATS:
        return
    alike = loaded.alike_claims
    if alike.height == loaded.claim_rows.height:
        return
    are_pairs = (pl.col("rows") % 2 == 0).mean() >= NEARLY_ALL
    in_year = (are_pairs & (pl.len() >= REPEATS / 2)).over("load_id", "year")
    in_file = (are_pairs & (pl.col("amount").drop_nulls().n_unique() >= DISTINCT_REPEATS)).over(
        "load_id"
    )
    doubled = (
        alike.filter(in_year | in_file).group_by("load_id").agg(pl.col("year").unique().sort())
    )
    for load_id, years in doubled.sort("load_id").rows():
        what, unless = "claim", ""
        if _settings(loaded).payments:
            what, unless = "amount paid on a claim", ", and are not equal instalments"
        yield (
            f"In {loaded.tables.files[load_id]}, nearly every {what} of {listed(years)} comes twice, "
            f"and both count. If the rows were exported twice{unless}, remove one copy.",
            min(len(years) / max(len(loaded.exposure), 1), ALL),
        )


@ALL_CLAIM_ROWS
def years_without_claims(loaded: Loaded) -> Findings:
    if years := sorted(loaded.exposure.keys() - {*loaded.claims["policy_year"].unique()}):
        yield (
            f"The claims files have no claim in {listed(years)}, which counts as claim-free. If "
            "they do not cover that time, list it in exclude_years.",
            sum(loaded.exposure[year] for year in years) / sum(loaded.exposure.values()),
        )


@ALL_CLAIM_ROWS
def claims_cut_short(loaded: Loaded) -> Findings:
    """Warn if the claims seem to be cut off, because the last contracts or some months have none."""
    yield from _contracts_without_claims(loaded)
    yield from _months_without_claims(loaded)


def _contracts_without_claims(loaded: Loaded) -> Findings:
    losses = loaded.claims.drop_nulls("policy_year").select("contract_key", "year").n_unique()
    if not losses:
        return
    _, last = max(loaded.tables.gather(_last_id_with_a_claim).rows())
    contracts, rows, exposure = loaded.tables.gather(_contracts_after, last).sum().row(0)
    all_rows = loaded.tables.earned.row_count
    share = min(rows / all_rows, exposure / (sum(loaded.exposure.values()) or 1))
    if share > LITTLE and losses * share > MISSED * (1 - share):
        yield (
            f'The {counted(contracts, "contract")} whose ids come after "{last}" are {share:.0%} of the '
            "book or more, and have no claim at all. Check that the claims files are complete.",
            share,
        )


def _last_id_with_a_claim(rows: SourceRows) -> pl.DataFrame:
    """Return the highest contract id that has a claim. Longer ids are higher, so 10 follows 9."""
    claimed = rows.claims.drop_nulls("policy_year")["contract_key"]
    ids = rows.contracts.filter(pl.col("contract_key").is_in(claimed.implode()))
    ids = ids.select(length=pl.col("contract").str.len_chars(), contract="contract")
    return ids.top_k(1, by=ids.columns)


def _contracts_after(last: str, rows: SourceRows) -> pl.DataFrame:
    length = pl.col("contract").str.len_chars()
    later = rows.contracts.filter(
        (length > len(last)) | ((length == len(last)) & (pl.col("contract") > last))
    )
    own = rows.policies.select("contract_key", "exposure")
    own = own.filter(pl.col("contract_key").is_in(later["contract_key"].implode()))
    return own.select(pl.n_unique("contract_key"), pl.len(), pl.sum("exposure"))


def _months_without_claims(loaded: Loaded) -> Findings:
    policies, exposure, starts = (
        loaded.config.policies,
        loaded.exposure,
        loaded.config.policies.first_day_of_year,
    )
    dates = loaded.claims["first_day"].drop_nulls().unique().sort()
    if len(dates) < MISSED or len(exposure) < 2:
        return
    first, last, longest_gap = (
        min(exposure),
        max(exposure),
        dates.to_physical().diff().top_k(1).item(),
    )
    end = min(days.last_day_of(last, starts), policies.valuation_date or days.OPEN_END)
    gaps = [(first, f"before {dates[0]}", dates[0] - days.last_day_of(first - 1, starts))]
    if policies.valuation_date or not policies.start:  # Otherwise unearned_exposure reports it.
        gaps.append((last, f"after {dates[-1]}", end - dates[-1]))
    for year, when, gap in gaps:
        if not max(3 * longest_gap, 2 * days.MONTH) < gap.days < 365:
            continue
        # The exposure may have been earned over the same short time, and then nothing is missing.
        counts = dict(loaded.claims.group_by("policy_year").agg(pl.sum("claims")).rows())
        others = [other for other in exposure if other != year]
        usual = sum(counts.get(y, 0) for y in others) / (sum(exposure[y] for y in others) or 1)
        own, expected = counts.get(year, 0), usual * exposure[year]
        if own < expected * (1 - gap.days / 365 / 2):
            yield (
                f"The claims files have no claim {when}, and {own:,.0f} in {year}, where the other "
                f"years imply {expected:,.0f}. If that year is used, it lowers the rates, unless "
                "development makes up for it. Check that the files span the same time as the exposure.",
                (expected - own) / (usual * sum(exposure.values())),
            )


@CLAIM_ROWS
def claims_differ(loaded: Loaded) -> Findings:
    config = loaded.config
    is_in_both = {
        "claims": config.maps("claims"),
        "amount": config.maps("amount") or config.maps("ratio"),
    }
    losses = [
        name for name, kind in config.loss_sources.items() if kind == "claims" and is_in_both[name]
    ]
    if not losses or (gaps := loaded.tables.gather(_differences, losses)).is_empty():
        return
    examples = listed(
        f"{contract} in {year}"
        for contract, year in gaps["contract", "year"].sort(pl.all()).head(3).rows()
    )
    total = float(loaded.claims["amount"].abs().sum())
    yield (
        f"The claims files and the policy file differ on {counted(gaps.height, 'contract-year')} "
        f"({gaps['in_count'].sum():,} in count, {gaps['in_amount'].sum():,} in amount), such as "
        f"{examples}. The claims files are used.",
        min(float(gaps["amount"].abs().sum()) / (total or 1) or LITTLE, ALL),
    )


def _differences(losses: list[str], rows: SourceRows) -> pl.DataFrame:
    """Return the contract-years whose losses in the policy file are not those of the claims files."""
    cell = "contract_key", pl.col("cover").cast(pl.String), "year"
    figures = [
        (pl.col(n).cast(pl.Float64) if n in losses else pl.lit(None, pl.Float64)).alias(n)
        for n in ("claims", "amount")
    ]
    stated = rows.policies.select(*cell, *figures)
    covers = stated.group_by("cover").agg(
        has_count=pl.count("claims") > 0, has_amount=pl.count("amount") > 0
    )
    listed_claims = rows.counted_claims.with_columns(year="policy_year").drop_nulls("year")
    both = (
        stated.filter(pl.any_horizontal(pl.col(losses) != 0)),
        listed_claims.select(*cell, *(-f for f in figures)),
    )
    gaps = (
        pl.concat(both)
        .group_by("contract_key", "cover", "year")
        .agg(pl.sum("claims", "amount"), size=pl.col("amount").abs().max())
    )
    gaps = gaps.join(covers, on="cover", nulls_equal=True).with_columns(
        in_count=pl.col("has_count") & (pl.col("claims").abs() > 1e-9),
        in_amount=pl.col("has_amount")
        & (pl.col("amount").abs() > 0.011 + 1e-9 * pl.col("size").fill_null(0)),
    )
    return gaps.filter(pl.col("in_count") | pl.col("in_amount")).join(
        rows.contracts, on="contract_key"
    )


@ALL_CLAIM_ROWS
def year_start_unknown(loaded: Loaded) -> Findings:
    """Warn if claims have dates, but neither dates of cover nor year_starts gives their policy year."""
    if loaded.config.policies.start or loaded.config.policies.year_starts:
        return
    of_policies, of_claims = (
        {load.year_form for load in loaded.tables.of_kind(k)} for k in ("policies", "claims")
    )
    if "dates" in of_claims and ("split" in of_policies or loaded.marks.rows["starts_midyear"]):
        yield (
            "The policy years seem not to start in January, and the day on which they do is "
            "unknown. Dated claims go by calendar year, so some land in the wrong one. Set "
            'year_starts in [policies], such as "07-01", or map start and end.',
            SOME,
        )
