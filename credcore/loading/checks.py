"""What is refused or pointed out about loads, alone and together."""

from collections.abc import Iterator

import polars as pl

from credcore.config import LOSS_KEYS, Config
from credcore.errors import Notice, counted, listed
from credcore.intake.layout import DATES, Mapping
from credcore.intake.reading import Reading
from credcore.loading.report import SHOWN_REJECTS, Finding, Refusal, describe_reject
from credcore.warehouse import earned, editions, loads
from credcore.warehouse.session import Row, Session

_LOSS_OF = {"claims": "claims", "amount": "amount", "ratio": "amount"}
SHRUNK = 0.9  # of the rows that a file had for the same years
UNEARNED = 0.02  # of the exposure
FAR = 2.0  # times the volume of every neighbouring year


def check_rejects(file: str, reading: Reading, mapping: Mapping) -> Iterator[Finding]:
    rejects, loaded = reading.rejects, reading.tally.filter(outcome="loaded")
    rows = int(loaded["rows"].sum()) + rejects.height
    if not rows and mapping.kind in ("policies", "renewals"):
        reasons = listed(
            f"{n:,} {reason}" for reason, n in reading.tally["reason", "rows"].iter_rows()
        )
        yield Refusal(
            f"{file} has no row to load (skipped: {reasons or 'none'}). Check the mapping."
        )
    if rejects.is_empty():
        return
    shares = {"rows": rejects.height / rows}
    for loss in {_LOSS_OF[role] for role in mapping.all_roles if role in _LOSS_OF}:
        lost = float(rejects[loss].filter(rejects[loss].is_finite()).abs().sum())
        shares[loss] = lost / (lost + float(loaded[loss].abs().sum())) if lost else 0
    worst = max(sorted(shares), key=shares.__getitem__)
    share = f"{shares[worst]:.2%}" if shares[worst] >= 1e-4 else "under 0.01%"
    size = f"{rejects.height:,} of {counted(rows, 'row')} ({share} of the {worst})"
    shown = rejects.head(SHOWN_REJECTS).with_columns(file=pl.lit(file)).to_dicts()
    yield from rejected(file, shown, size, shares[worst], mapping.source.max_rejected, mapping.kind)


def rejected(
    file: str, shown: list[Row], size: str, share: float, limit: float, kind: str
) -> Iterator[Finding]:
    if share > limit:
        yield _too_many(shown, size, limit, kind)
    message = f"{file}: rejected {size}; see the view rejected_rows. The first: "
    yield Notice("rejected_rows", message + describe_reject(shown[0]))


def _too_many(shown: list[Row], size: str, limit: float, kind: str) -> Refusal:
    rule = "" if kind == "overrides" else f", above max_rejected ({limit:.2%}) of [{kind}]"
    return Refusal(f"{size} were rejected{rule}.", shown)


def rounded_contracts(contracts: pl.Series) -> Iterator[Notice]:
    if (rounded := contracts.filter(contracts.str.contains(r"^\d[.,]\d+E\+\d\d$"))).len():
        yield Notice(
            "rounded_ids",
            f"Ids such as {rounded[0]} look rounded by a spreadsheet, which merges contracts. "
            "Export that column as text.",
        )


def respelt_contracts(file: str, new: pl.Series, known: pl.Series) -> Iterator[Notice]:
    """Warn of new ids that look like known ones, since a spreadsheet drops zeros unasked."""
    if new.is_empty() or known.is_empty():
        return
    bare = pl.col("contract").str.strip_chars_start("0").str.to_lowercase()
    twins = (
        new.to_frame()
        .join(known.filter(known != "").to_frame(), on=bare)
        .sort("contract", "contract_right")
    )
    if twins.height:
        one, other = twins.row(0)
        yield Notice(
            "respelt_ids",
            f"{file} has {counted(twins.height, 'id')} that differ from known ones only in leading "
            f'zeros or case, such as "{one}" and "{other}". They count as new contracts, without '
            "history. If they are not, export that column as text.",
        )


def lost_rows(
    file: str, mapping: Mapping, before: dict[int, int], now: dict[int, int]
) -> Iterator[Notice]:
    """`before` and `now` are the rows by year of a file's last version and of its new one."""
    old, new = (sum(rows[year] for year in before.keys() & now.keys()) for rows in (before, now))
    if new < SHRUNK * old:
        yield Notice(
            "file_shrank",
            f"{file} has {counted(new, 'row')} for years in which its last version had {old:,}. "
            "Check that it is complete.",
        )
    vanished = sorted(before.keys() - now.keys())
    if vanished and not getattr(mapping.source, "keep_years", False):
        yield Notice(
            "years_vanished",
            f"{file} no longer holds {listed(vanished)}, so those rows no longer count. Set "
            f"keep_years = true in [{mapping.kind}] to keep them.",
        )


def check_edition(session: Session, edition: int, config: Config) -> Iterator[Finding]:
    for row in (contested := editions.contested(session, edition)):
        yield replaced_years(row["file"], row["cells"])
    exposure = editions.exposure_by_year(session, edition, bool(contested))
    is_cut_short = config.policies.valuation_date or (
        not config.policies.start and max(exposure, default=0) in earned.reach(session, edition)
    )
    if is_cut_short and len(years := list(exposure)) > 1:  # So the last year may well be small.
        exposure[years[-1]] = max(exposure[years[-1]], exposure[years[-2]])
    yield from _uneven_years(exposure)
    if config.policies.start and not config.policies.valuation_date:
        yield from _unearned(session, edition)
    if config.claims:
        yield from _restated_claims(session, edition, config.claims.max_rejected)
        yield from _orphans(session, edition, config.claims.max_rejected)
        yield from _claims_against_policies(session, edition, config)


def replaced_years(file: str, cells: int) -> Notice:
    message = f"{file} replaces {counted(cells, 'contract-year')} that an earlier file gave too."
    return Notice("overlapping_policies", message)


def reordered(warnings: list[Notice]) -> Iterator[Notice]:
    """Format 1 ranked files by when they were last read, which matters only where they overlap."""
    if {"overlapping_policies", "claims_restated"} & dict(warnings).keys():
        yield Notice(
            "precedence_corrected",
            "An earlier release read the files again, and ranked them by name. They now count in "
            "the order in which they came, which can move prices: see `credcore diff`.",
        )


def _uneven_years(exposure: dict[int, float]) -> Iterator[Notice]:
    years, volumes = list(exposure), list(exposure.values())
    for n, (year, volume) in enumerate(exposure.items()):
        around = [*volumes[max(n - 1, 0) : n], *volumes[n + 1 : n + 2]]
        if around and not min(around) / FAR <= volume <= max(around) * FAR:
            yield Notice(
                "uneven_volume",
                f"{year} has an exposure of {volume:,.6g}, against "
                f"{' and '.join(f'{v:,.6g}' for v in around)} beside it. Check that it is "
                "complete, and loaded once.",
            )
    if missing := sorted(set(range(min(years, default=0), max(years, default=0))) - set(years)):
        yield Notice(
            "missing_years",
            f"No contract has a row in {listed(missing)}. Check for a missing file or a "
            "mistyped year.",
        )


def _unearned(session: Session, edition: int) -> Iterator[Notice]:
    day, share = editions.unearned(session, edition).values()
    if share and share > UNEARNED:
        yield Notice(
            "unearned_exposure",
            f"{share:.0%} of the exposure is for cover after {day}, beyond which no claim is "
            "known. It counts as claim-free, which lowers the rates. Set valuation_date in "
            "[policies].",
        )


def _restated_claims(session: Session, edition: int, limit: float) -> Iterator[Finding]:
    found = editions.restated_claims(session, edition)
    if found["moved"] > max(2, limit * found["rows"]):
        yield Refusal(
            f"{found['moved']:,} of {counted(found['rows'], 'claim')} share their id with a claim "
            f'of another contract, such as "{found["example"]}", which would replace them. id in '
            "[claims] must name one claim of the whole book: map another column, or none."
        )
    if found["restated"]:
        worth = "" if found["amount"] is None else f" ({found['amount']:,.2f} in all)"
        yield Notice(
            "claims_restated",
            f"Later rows of the same id replace {counted(found['restated'], 'claim row')}{worth}. "
            "If they are payments that should add up, remove id or add them up first.",
        )


def _orphans(session: Session, edition: int, limit: float) -> Iterator[Finding]:
    for load in editions.claim_rejects(session, edition):
        if not load["orphans"]:
            continue
        share = max(load["rejected"] / load["rows"], load["loss_share"])
        if share > limit:
            shown = loads.rejects(session, load["load_id"], SHOWN_REJECTS)
            size = (
                f"{load['rejected']:,} of {counted(load['rows'], 'claim')} "
                f"({load['loss_share']:.2%} of the amount)"
            )
            yield _too_many(shown, size, limit, "claims")
        worth = "" if load["orphan_amount"] is None else f", {load['orphan_amount']:,.2f} in all,"
        yield Notice(
            "orphan_claims",
            f"{load['file']}: {counted(load['orphans'], 'claim')}{worth} without a policy-year "
            "left out; see the view rejected_rows.",
        )


def _claims_against_policies(session: Session, edition: int, config: Config) -> Iterator[Notice]:
    if repeats := editions.repeated_claims(session, edition):
        yield Notice(
            "overlapping_claims",
            f"Different claims files share {counted(repeats, 'claim')} of one contract, date and "
            "amount, and all are counted. If they are the same claims, map id or retract a load.",
        )
    if years := editions.years_without_claims(session, edition):
        yield Notice(
            "years_without_claims",
            f"The claims files have no claim in {listed(years)}, which counts as claim-free. If "
            "they do not cover that time, list it in exclude_years.",
        )
    has_losses = any(map(config.maps, LOSS_KEYS))
    if has_losses and (found := editions.claim_differences(session, edition)):
        examples = listed(f"{row['contract']} in {row['year']}" for row in found)
        yield Notice(
            "claims_differ",
            "The claims files and the policy file differ on "
            f"{counted(found[0]['cells'], 'contract-year')} ({found[0]['counts']:,} in count, "
            f"{found[0]['amounts']:,} in amount), such as {examples}. The claims files are used.",
        )


def absent_columns(file: str, mapping: Mapping, reading: Reading) -> Iterator[Notice]:
    absent = [name for name in mapping.attributes if name not in reading.attributes]
    if mapping.kind == "renewals" and reading.tally["exposure"].is_null().all():
        absent += [name for role, name in mapping.roles.items() if role in ("exposure", *DATES)]
    if absent:
        yield Notice(
            "renewal_columns",
            f"{file} has no column {listed(absent)}. Each contract is priced on its "
            "latest attributes, and for a full year or its latest volume, where the file gives "
            "none.",
        )
