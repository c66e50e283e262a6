"""Rules about one cover's rates, where they are doubtful but may be right."""

import math

import polars as pl

from credcore.book.covering import CONTRACT
from credcore.book.history import History
from credcore.book.yearly import SAMPLE
from credcore.checks import ALL, NONE, SOME, Checklist, Findings, figure, is_beyond, times
from credcore.checks.level import (
    LOOKED_AT,
    largest_renewal,
    out_of_proportion_contracts,
    own_years,
    usual_change,
    volume_changes,
)
from credcore.checks.outliers import JUMP
from credcore.compute.frames import add_up
from credcore.errors import Finding, counted, listed
from credcore.models.base import NEXT_TO_NOTHING
from credcore.panel import contract_years
from credcore.plan import SEVERITY
from credcore.rating.prices import RatedCover

OFF_BALANCE = 0.05
WIDELY = 1.5  # as a factor: one standard deviation of the contracts' own claim sizes
FAR = 3  # times what the book shows

# Most warnings of a model concern how premium is shared between contracts. These do not.
_MODELS = {"no_claims": ALL, "dominant_loss": 0.5, "auto_choice": NONE, "candidate_left_out": NONE}

RATES = Checklist[RatedCover]()


def of_model(warning: Finding) -> Finding:
    """Give a model's own warning the share of the premium that it concerns."""
    return warning._replace(share=_MODELS.get(warning.code, SOME))


def _examples(rated: RatedCover, contracts: pl.DataFrame) -> str:
    return listed(f'"{rated.id_of(key)}"' for key in contracts["contract_key"].head(3))


@RATES
def negative_rate(rated: RatedCover) -> Findings:
    """Warn of rates of 0 or less, whether or not the model says that it raised any to 0."""
    free = rated.in_force.filter(pl.col("rate") <= NEXT_TO_NOTHING * pl.mean("rate"))
    floored = rated.rates.floored
    if len(floored) or (free.height and rated.total):
        found = free if free.height else floored.to_frame()
        loss = rated.fit.legs[-1].basis.leg.loss
        cause = (
            "Recoveries lower some of them: check the negative amounts"
            if (own_years(rated, found.head(LOOKED_AT), loss)[loss] < 0).any()
            else 'Compare with "buhlmann-straub"'
        )
        yield (
            f"The model gave a negative or zero rate for {counted(found.height, 'contract')}, such "
            f"as {_examples(rated, found)}; 0 is used. {cause}, or set minimum in [premium].",
            float(free["exposure"].sum()) / float(rated.in_force["exposure"].sum() or 1),
        )


@RATES
def out_of_proportion(rated: RatedCover) -> Findings:
    if (odd := out_of_proportion_contracts(rated)).height:
        yield (
            "The premium is far above what the exposure and the losses suggest for "
            f"{counted(odd.height, 'contract')}, such as {_examples(rated, odd)}. Look for a claim "
            "on very little exposure, or a mistyped attribute.",
            rated.share_of(odd),
        )


@RATES
def exposure_jump(rated: RatedCover) -> Findings:
    changes = volume_changes(rated)
    far = FAR if rated.fit.terms.from_file and is_beyond(usual_change(changes), FAR) else JUMP
    name, volume, of_the_book = largest_renewal(rated)
    if (jumped := changes.filter(~pl.col("ratio").is_between(1 / far, far))).height:
        first = jumped.row(0, named=True)
        source = "the renewals" if rated.fit.terms.from_file else "their last year"
        yield (
            f"The exposure of {jumped.height:,} of the largest contracts is far from their earlier "
            f'ones: "{rated.id_of(first["contract_key"])}" renews with {figure(first["volume"])}, '
            f"against at most {figure(first['before'])}. Check the unit of exposure in {source}.",
            rated.share_of(jumped),
        )
    elif of_the_book > 1 and rated.data.survey.contracts >= 10:
        message = (
            f'"{name}" renews with {figure(volume)}, more exposure than the book had in a year.'
        )
        yield f"{message} Check its unit in the renewals.", of_the_book / (1 + of_the_book)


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
    given = []
    if totals.get("claims") and totals.get("amount"):
        mean = totals["amount"] / totals["claims"]
        given.append(("cost_per_claim", config.premium.cost_per_claim, mean, "mean claim", FAR))
    if balance.loss:
        rate = config.model.options.get("collective_rate")
        far = FAR**2 if rated.data.years["losses"].sum() >= 3 else FAR**3
        given.append(("collective_rate", rate, balance.loss / balance.weight, "own", far))
    for key, value, own, name, far in given:
        if value and own > 0 and is_beyond(value / own, far):
            message = f"{key} = {value:g} is {times(value / own)} the book's {name}, {figure(own)}."
            yield f"{message} Check its unit.", ALL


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
            f"Amounts of {amount:,.2f} are in years without a claim count, and are not priced. "
            'Set target = "cost" in [model] to include them.',
            min(abs(amount / (adjusted.totals["amount"] or amount)), ALL),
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
