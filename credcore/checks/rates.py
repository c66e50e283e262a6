"""Rules about one cover's rates, where they are doubtful but may be right."""

import math

import polars as pl

from credcore.answers import Answer, as_it_is, setting
from credcore.book.covering import CONTRACT
from credcore.book.history import History
from credcore.book.yearly import SAMPLE
from credcore.checks import ALL, LITTLE, NONE, SOME, Checklist, Findings, figure, is_beyond, times
from credcore.checks.level import (
    FEW_LOSSES,
    LOOKED_AT,
    out_of_proportion_contracts,
    own_years,
    usual_change,
    volume_changes,
)
from credcore.checks.outliers import JUMP, concerning, without_the_losses
from credcore.compute.frames import add_up
from credcore.errors import Finding, counted, listed
from credcore.panel import contract_years
from credcore.plan import SEVERITY
from credcore.rating.prices import RatedCover

OFF_BALANCE = 0.05
WIDELY = 1.5  # as a factor: one standard deviation of the contracts' own claim sizes
FAR = 3  # times what the book shows

# Most warnings of a model concern how premium is shared between contracts. These do not.
_MODELS = {"dominant_loss": 0.5, "auto_choice": NONE, "candidate_left_out": NONE}

RATES = Checklist[RatedCover]()


def of_model(warning: Finding) -> Finding:
    """Give a model's own warning the share of the premium that it concerns."""
    return warning._replace(share=_MODELS.get(warning.code, SOME))


def _examples(rated: RatedCover, contracts: pl.DataFrame) -> str:
    return listed(f'"{rated.id_of(key)}"' for key in contracts["contract_key"].head(3))


@RATES
def negative_rate(rated: RatedCover) -> Findings:
    if len(raised := rated.rates.floored):
        yield (
            f"Recoveries, or the model, would give {counted(len(raised), 'contract')} less than a record "
            f"without claims does, such as {listed(map(rated.id_of, raised.head(3)))}. They "
            "get the rate of such a record.",
            LITTLE,
        )


@RATES
def out_of_proportion(rated: RatedCover) -> Findings:
    if (odd := out_of_proportion_contracts(rated)).height:
        yield (
            "The premium is far above what the exposure and the losses suggest for "
            f"{counted(odd.height, 'contract')}, such as {_examples(rated, odd)}.",
            rated.share_of(odd),
            concerning(
                rated, odd, "look for a claim on very little exposure, or a mistyped attribute"
            ),
        )


@RATES
def exposure_jump(rated: RatedCover) -> Findings:
    """Ask about renewals that are far from their contracts' past, unless their losses have grown alike."""
    changes, is_listed = volume_changes(rated), rated.fit.terms.from_file
    far = FAR if is_listed and is_beyond(usual_change(changes), FAR) else JUMP
    jumped = changes.filter(~pl.col("ratio").is_between(1 / far, far))
    if not is_listed:
        jumped = without_the_losses(rated, jumped.with_columns(year=rated.fit.terms.last_year))
    if jumped.height:
        first = jumped.row(0, named=True)
        source = "the renewals" if is_listed else "their last year"
        yield (
            f"The exposure of {jumped.height:,} of the largest contracts is far from their earlier "
            f'ones: "{rated.id_of(first["contract_key"])}" renews with {figure(first["volume"])}, '
            f"against at most {figure(first['before'])}.",
            ALL if far == FAR else rated.share_of(jumped),
            concerning(rated, jumped, f"correct the exposure in {source}"),
        )


@RATES
def respelt_ids(rated: RatedCover) -> Findings:
    if rated.fit.terms.from_file and rated.in_force.height > FEW_LOSSES:
        new = rated.in_force["observed_rate"].null_count()
        if new > 0.9 * rated.in_force.height:
            message = (
                f"Do the renewals spell the ids otherwise? {new:,} of them have no experience."
            )
            yield message, ALL, Answer(action="spell each id as the policies do")


@RATES
def doubtful_index(rated: RatedCover) -> Findings:
    """Ask if the listed renewals have grown as the exposure index does, which stops before their year."""
    index, year = rated.data.config.experience.exposure_index or {}, rated.fit.rating_year
    if len(index) < 2 or max(index) >= year or not rated.fit.terms.from_file:
        return
    (before, old), (last, new) = sorted(index.items())[-2:]
    growth = (new / old) ** ((year - last) / (last - before))
    past = own_years(rated, largest := rated.in_force.top_k(LOOKED_AT, by="exposure"), "exposure")
    both = past.filter(year=rated.fit.terms.last_year).join(
        largest["contract_key", "volume"], on="contract_key"
    )
    seen = both.select((pl.col("volume") / pl.col("exposure")).median()).item() or growth
    if abs(seen - growth) < abs(seen - 1):
        yield (
            f"At which year's level is the exposure of the renewals? It is {seen - 1:+.0%} on the "
            f"year before, but exposure_index stops at {last}.",
            abs(growth - 1),
            setting("experience", exposure_index=index | {year: float(f"{new * growth:.6g}")}),
            as_it_is("experience", exposure_index=index | {year: new}),
        )


@RATES
def off_balance(rated: RatedCover) -> Findings:
    """Warn if the rates do not add up to the past losses, unless a slope or a given rate explains that."""
    plan, balance = rated.data.plan, rated.rates.balance
    if plan.model.has_slope or plan.model.knows_collective:
        factor = getattr(rated.fit.legs[0].structure, "factor", 1)
        if abs(factor - 1) > OFF_BALANCE:
            yield (
                f"balance = true moves all rates by {factor - 1:+.0%}, to the level of the past. That "
                "undoes the model's slope or its collective_rate. Remove it, if those are meant.",
                min(abs(factor - 1), ALL),
            )
    elif abs(gap := 1 / balance.factor - 1) > OFF_BALANCE:
        yield (
            f"On the exposure of the experience the rates add up to {figure(balance.at_rates)}, "
            f"which is {abs(gap):.1%} {'above' if gap > 0 else 'short of'} its losses of "
            f"{figure(balance.loss)}. Unless that follows a trend in the losses, close the gap "
            "with balance = true in [model].",
            min(abs(gap), ALL),
        )


@RATES
def doubtful_constant(rated: RatedCover) -> Findings:
    config, totals, balance = rated.data.config, rated.adjusted.totals, rated.rates.balance
    given, losses = [], rated.data.years["losses"].sum()
    if totals.get("claims") and totals.get("amount"):
        mean = totals["amount"] / totals["claims"]
        given.append(("cost_per_claim", config.premium.cost_per_claim, mean, "mean claim", FAR))
    if balance.loss:
        rate, far = config.model.options.get("collective_rate"), FAR ** (2 if losses >= 3 else 3)
        given.append(("collective_rate", rate, balance.loss / balance.weight, "own", far))
    for key, value, own, name, far in given:
        if value and own > 0 and is_beyond(value / own, far):
            message = f"{key} = {value:g} is {times(value / own)} the book's {name}, {figure(own)}."
            is_doubt = losses >= FEW_LOSSES and is_beyond(value / own, FAR**2)
            yield message, ALL, *[Answer(action="correct its unit")] * is_doubt


@RATES
def low_cap(rated: RatedCover) -> Findings:
    if (adjustment := rated.fit.adjustment).spread > FAR:
        yield (
            f"cap = {adjustment.cap:g} cuts off {1 - 1 / adjustment.spread:.0%} of the losses, "
            "which are spread over the book. The size of a contract's claims then hardly counts. "
            "Check that cap is in the unit of the losses, or try a higher cap with `credcore "
            "compare`.",
            SOME,
        )


@RATES
def claim_sizes_differ(rated: RatedCover) -> Findings:
    """Warn if contracts differ in claim size, by an analysis of variance of log mean claims."""
    if rated.data.plan.target != "frequency" or not rated.data.config.has_amounts:
        return
    sums = pl.concat(rated.adjusted.partitions.map(_log_sizes))
    count, logs, squares = (sums[name].to_numpy() for name in ("years", "logs", "squares"))
    contracts, years = len(count), count.sum()
    if not 1 < contracts < years:
        return
    within = (squares - logs**2 / count).sum() / (years - contracts)
    between = ((logs**2 / count).sum() - logs.sum() ** 2 / years) / (contracts - 1)
    variance = (between - within) * (contracts - 1) / (years - (count**2).sum() / years)
    by_chance = math.exp(3 * math.sqrt(2 / (contracts - 1) + 2 / (years - contracts)))
    if variance > math.log(WIDELY) ** 2 and between > by_chance * within:
        yield (
            "A frequency is priced, at one cost per claim for all. But the size of claims differs "
            f"by contract, typically by a factor of {math.exp(math.sqrt(variance)):.1f}. Set "
            'target = "frequency-severity" in [model].',
            SOME,
        )


def _log_sizes(history: History) -> pl.DataFrame:
    cells = contract_years(history.rows.head(SAMPLE)["contract_key", "year", "claims", "amount"])
    size = (pl.col("amount") / pl.col("claims")).log()
    cells = cells.filter(pl.col("claims") > 0, pl.col("amount") > 0)
    sizes = cells.select("contract_key", logs=size, squares=size**2).with_columns(years=1.0)
    return add_up(sizes, CONTRACT, ["years", "logs", "squares"])


@RATES
def amount_without_claims(rated: RatedCover) -> Findings:
    adjusted = rated.adjusted
    if SEVERITY in rated.data.plan.legs and (amount := sum(adjusted.partitions.map(_uncounted))):
        yield (
            f"Amounts of {amount:,.2f} are in years without a claim count, and are not priced.",
            min(abs(amount / (adjusted.totals["amount"] or amount)), ALL),
            Answer(action='fill in their counts, or set target = "cost" in [model]'),
        )


@RATES
def claims_without_amount(rated: RatedCover) -> Findings:
    config, totals = rated.data.config, rated.adjusted.totals
    if (
        config.policies.empty_as_zero
        and not config.claims
        and totals.get("claims")
        and "amount" in totals
    ):
        share = sum(rated.adjusted.partitions.map(_unvalued)) / totals["claims"]
        if share > SOME:
            yield (
                f"{share:.0%} of the claims are in rows whose amount is 0, or is empty and taken as "
                "0. If those amounts are not known, rates are too low: remove empty_as_zero to list them.",
                share,
            )


def _unvalued(history: History) -> float:
    return float(history.rows.filter(amount=0)["claims"].sum())


def _uncounted(history: History) -> float:
    return float(contract_years(history.rows).filter(claims=0)["amount"].to_numpy().sum())


@RATES
def few_in_force(rated: RatedCover) -> Findings:
    history, in_force = rated.data.history, int(rated.rates.table["in_force"].sum())
    seen = history.survey.by_year.filter(year=history.years.last)["contracts"].sum()
    if history.terms.as_of and not history.terms.from_file and in_force < seen / 2:
        yield (
            f"Only {in_force:,} of the {counted(float(seen), 'contract')} of {history.years.last} are on "
            f"cover on {history.terms.as_of}, and count as in force. If the data ends on another "
            "day, set valuation_date in [policies].",
            ALL - in_force / float(seen),
        )
