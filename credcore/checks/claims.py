"""Rules about the claims of an edition."""

from credcore import days
from credcore.checks import ALL, LITTLE, SHOWN_REJECTS, SOME, Checklist, Found, Refusal
from credcore.checks.files import too_many
from credcore.checks.loads import Edition
from credcore.config import LOSS_KEYS, Claims
from credcore.errors import counted, listed
from credcore.store import claims, editions, loads
from credcore.store.session import Row

MOST = 0.5
NEARLY_ALL = 0.95
ENOUGH = 3, 20  # claims that repeat beyond chance: with amounts that tell them apart, and without
MISSED = 20  # losses, whose absence is no chance

CLAIMS = Checklist[Edition]()


def _settings(edition: Edition) -> Claims:
    assert edition.config.claims
    return edition.config.claims


@CLAIMS
def claims_restated(edition: Edition) -> Found:
    return of_restated(claims.restated(edition.session, edition.number), _settings(edition))


def of_restated(found: Row, settings: Claims) -> Found:
    if found["moved"] > max(2, settings.max_rejected * found["rows"]):
        yield Refusal(
            f"{found['moved']:,} of {counted(found['rows'], 'claim')} share their id with a claim "
            f'of another contract, such as "{found["example"]}", which would replace them. id in '
            "[claims] must name one claim of the whole book: map another column, or none."
        )
    # Valuations are meant to replace each other, and mostly rise.
    if found["payments"] or found["fell"] > MOST * found["restated"]:
        worth = "" if found["amount"] is None else f" ({found['amount']:,.2f} in all)"
        later, advice = (
            "rows of the same id",
            "set payments = true in [claims]. If they are valuations, map their date as valued",
        )
        if settings.valued:
            later, advice = "valuations", "set payments = true in [claims], without valued"
        yield (
            f"Later {later} replace {counted(found['restated'], 'claim row')}{worth}. If they are "
            f"payments that should add up, {advice}.",
            found["restated"] / found["rows"],
        )
    if rows := found["in_several_files"]:
        yield (
            f"Several files value the same contract and date on the same day, in {counted(rows, 'row')}. "
            "They add up. If one restates the other, map id in [claims].",
            rows / found["rows"],
        )


@CLAIMS
def orphan_claims(edition: Edition) -> Found:
    limit = _settings(edition).max_rejected
    for load in (
        load for load in claims.rejects(edition.session, edition.number) if load["orphans"]
    ):
        share = max(load["rejected"] / load["rows"], load["loss_share"])
        if share > limit:
            (shown,) = loads.rejects(edition.session, [load["load_id"]], SHOWN_REJECTS).values()
            size = (
                f"{load['rejected']:,} of {counted(load['rows'], 'claim')} "
                f"({load['loss_share']:.2%} of the amount)"
            )
            yield too_many(shown, size, limit, "claims")
        worth = "" if load["orphan_amount"] is None else f", {load['orphan_amount']:,.2f} in all,"
        yield (
            f"{load['file']}: {counted(load['orphans'], 'claim')}{worth} without a policy-year "
            "left out; see the view rejected_rows.",
            load["loss_share"] or share,
        )


@CLAIMS
def overlapping_claims(edition: Edition) -> Found:
    for load in claims.repeated(edition.session, edition.number):
        file, other = (edition.files[load[name]] for name in ("load_id", "earlier"))
        shared = (
            f"{file} repeats {counted(load['repeats'], 'claim')} of {other}, in contract, date and "
            "amount."
        )
        advice = (
            f"If it replaces that file, take {other} out of path and run `credcore ingest --retract "
            f"{load['earlier']}`. Else map id in [claims], or put both in one file."
        )
        are_told_apart = load["amounts"] > MOST * load["repeats"]
        is_copy = (
            load["repeats"] >= ENOUGH[0] and load["repeats"] > MOST * load["rows"]
            if are_told_apart
            else load["equal"] >= max(ENOUGH[1], NEARLY_ALL * load["rows"])
        )
        if is_copy:
            yield Refusal(f"The claims files overlap: {shared} They would count twice. {advice}")
        yield f"{shared} All are counted. {advice}", load["repeats"] / load["all_rows"]


@CLAIMS
def doubled_claims(edition: Edition) -> Found:
    for load in claims.doubled(edition.session, edition.number, NEARLY_ALL, ENOUGH[1] // 2):
        what, unless = "claim", ""
        if _settings(edition).payments:
            what, unless = "amount paid on a claim", ", and are not equal instalments"
        yield (
            f"In {edition.files[load['load_id']]}, nearly every {what} of {listed(load['years'])} "
            f"comes twice, and both count. If the rows were delivered twice{unless}, remove one copy.",
            len(load["years"]) / max(len(edition.exposure), 1),
        )


@CLAIMS
def years_without_claims(edition: Edition) -> Found:
    if years := claims.years_without(edition.session, edition.number):
        yield (
            f"The claims files have no claim in {listed(years)}, which counts as claim-free. If "
            "they do not cover that time, list it in exclude_years.",
            sum(edition.exposure.get(year, 0) for year in years) / sum(edition.exposure.values()),
        )


@CLAIMS
def claims_cut_short(edition: Edition) -> Found:
    """An export may end at some contract, if it has a limit on rows, or span too short a time."""
    found = claims.contracts_after_the_last(edition.session, edition.number)
    if (share := found["share"]) > LITTLE and found["losses"] * share > MISSED * (1 - share):
        yield (
            f'The {counted(found["contracts"], "contract")} whose ids come after "{found["id"]}" are '
            f"{share:.0%} of the book or more, and have no claim at all. Check that the claims files "
            "are complete.",
            share,
        )
    yield from _months_without_claims(edition)


def _months_without_claims(edition: Edition) -> Found:
    policies, exposure = edition.config.policies, edition.exposure
    span, starts = claims.days(edition.session, edition.number), policies.first_day_of_year
    if span["days"] < MISSED or len(exposure) < 2:
        return
    first, last = min(exposure), max(exposure)
    end = min(days.last_day_of(last, starts), policies.valuation_date or days.OPEN_END)
    gaps = [(first, f"before {span['first']}", span["first"] - days.last_day_of(first - 1, starts))]
    if policies.valuation_date or not policies.start:  # Else unearned_exposure says so.
        gaps.append((last, f"after {span['last']}", end - span["last"]))
    for year, when, gap in gaps:
        if not max(3 * span["longest_gap"], 2 * days.MONTH) < gap.days < 365:
            continue
        # The exposure may have been earned over the same short time, and then nothing is missing.
        counts = claims.count_by_year(edition.session, edition.number)
        others = [other for other in exposure if other != year]
        usual = sum(counts.get(y, 0) for y in others) / (sum(exposure[y] for y in others) or 1)
        own, expected = counts.get(year, 0), usual * exposure[year]
        if own < expected * (1 - gap.days / 365 / 2):
            yield (
                f"The claims files have no claim {when}, and {own:,.0f} in {year}, where the other "
                f"years imply {expected:,.0f}. If that year is used, it lowers the rates, unless "
                "development makes up for it. Check that they span the same time as the exposure.",
                (expected - own) / (usual * sum(exposure.values())),
            )


@CLAIMS
def claims_differ(edition: Edition) -> Found:
    if not any(map(edition.config.maps, LOSS_KEYS)):
        return
    yield from of_differences(claims.differences(edition.session, edition.number))


def of_differences(found: list[Row]) -> Found:
    if found:
        examples = listed(f"{row['contract']} in {row['year']}" for row in found)
        yield (
            "The claims files and the policy file differ on "
            f"{counted(found[0]['cells'], 'contract-year')} ({found[0]['counts']:,} in count, "
            f"{found[0]['amounts']:,} in amount), such as {examples}. The claims files are used.",
            min(found[0]["share"] or LITTLE, ALL),
        )


@CLAIMS
def year_start_unknown(edition: Edition) -> Found:
    """Dated claims find their policy year by dates of cover, or else by the day on which it starts."""
    if edition.config.policies.start or edition.config.policies.year_starts:
        return
    session = edition.session
    forms = editions.year_forms(session, editions.load_ids(session, edition.number))
    is_split = "split" in forms.get("policies", ()) or edition.doubts.rows["starts_midyear"]
    if is_split and "dates" in forms.get("claims", ()):
        yield (
            "The policy years seem not to start in January, and the day on which they do is "
            "unknown. Dated claims go by calendar year, so some land in the wrong one. Set "
            'year_starts in [policies], such as "07-01", or map start and end.',
            SOME,
        )
