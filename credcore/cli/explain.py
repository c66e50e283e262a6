"""`credcore explain`: one premium, step by step."""

from __future__ import annotations

import math
from pathlib import Path
from typing import TYPE_CHECKING

from credcore.cli import terminal
from credcore.cli.context import OF_RUN, Internal, RunOptions, Text
from credcore.cli.terminal import Figure, money, paragraph, say, table
from credcore.cli.writing import audience, require_output
from credcore.errors import counted
from credcore.report.words import PAGES, STEPS, rate_decimals

if TYPE_CHECKING:
    from credcore.review.explanation import Explanation, LastYear, Rating

_SHOWN_UNITS = 20


def explain(
    contract: Text,
    /,
    *,
    out: Path | None = None,
    internal: Internal = False,
    options: RunOptions = OF_RUN,
) -> None:
    """Explain one premium, step by step.

    Args:
        contract: Its id; the parts of a compound key are joined by |.
        out: Write the client's sheet to this .html file.
    """
    from credcore.review import explanation

    with options.reading_run() as (project, session, run):
        found = explanation.explain(session, run, contract)
        if out:
            require_output(project, session, out, PAGES)
    if out:
        from credcore.report import files
        from credcore.review.sheets import renewal_sheet

        files.write_sheets([renewal_sheet(project.warehouse, run, found)], out, internal)
    if options.json:
        terminal.print_json(found.flat())
        return
    if out:
        say(
            f"Wrote {out}: the sheet of {found.contract} for {found.rating_year}, from "
            f"{found.run_id} ({found.status}). {audience(internal, run.is_money)}"
        )
        return
    unit = "" if found.is_money else " expected claims"
    say(
        f"Contract {found.contract} in {found.rating_year}: a premium of "
        f"{_amount(found, found.premium)}{unit}"
    )
    lapsed = "" if found.in_force else " It is not in force, so totals leave it out."
    say(
        f"From {found.run_id} ({found.status}) of {found.portfolio}, by the model {found.model}.{lapsed}"
    )
    for rating in found.covers:
        if rating.cover is not None and not rating.exposure:
            say(f"\nCover {rating.cover} does not renew.")
            continue
        if rating.cover is not None:
            say(f"\nCover {rating.cover}, by the model {rating.model}")
        _show_history(rating)
        _show_rate(rating)
        _show_units(found, rating)
    _show_covers(found)
    _show_premium(found)
    if found.current_premium:
        change = f" ({found.premium / found.current_premium - 1:+.1%})" * found.is_money
        say(f"  It is charged {found.current_premium:,.2f} now, at this exposure{change}.")
    if found.last_year:
        _show_move(found, found.last_year)


def _amount(found: Explanation, value: float, signed: bool = False) -> Figure:
    return money(value, 2 if found.is_money else 4, signed)


def _rate(found: Rating, value: float, signed: bool = False) -> Figure:
    """All rates to the same decimals, so that the column adds up by eye."""
    largest = max(found.rate, abs(found.starting_rate))
    return money(value, rate_decimals(largest), signed)


def _show_history(found: Rating) -> None:
    say("\nIts history")
    history = found.history
    used = [year for year in history if year.expected is not None]
    if not used:
        say(
            "  It has no experience that the model can use, so it gets the starting rate"
            + " and what its other covers say" * bool(found.borrows and found.other_effect)
            + "."
        )
        return
    of_counts = found.target.startswith("frequency")
    loaded = [(year.loss, year.claims if of_counts else year.amount) for year in used]
    is_restated = not all(math.isclose(seen or 0, given or 0) for seen, given in loaded)
    is_capped = used[0].capped is not None
    columns: dict[str, list[object]] = {
        "year": [year.year for year in history],
        "exposure": [year.exposure for year in history],
        "counts as": [year.counted_exposure for year in history],
        "claims": [year.claims for year in history],
        "amount": [money(year.amount) for year in history],
        "adjusted": [
            money(year.loss) if is_restated and not is_capped else None for year in history
        ],
        "capped": [money(year.capped) for year in history],
        "large-loss load": [money(year.large_loss_load) for year in history],
        "expected claims" if of_counts else "expected": [money(year.expected) for year in history],
        "effect on the rate": [
            "not used" if year.effect is None else _rate(found, year.effect, True)
            for year in history
        ],
    }
    columns = {
        name: cells for name, cells in columns.items() if any(c not in (None, "") for c in cells)
    }
    table(list(columns), zip(*columns.values(), strict=True), indent=2)
    actual, expected = (sum(getattr(year, name) for year in used) for name in ("loss", "expected"))
    had = counted(actual, "claim") if of_counts else f"losses of {actual:,.2f}"
    words = f"In {counted(len(used), 'year')} it had {had}, "
    words += f"where {expected:,.2f} would be usual for a risk like it."
    if is_capped:
        capped = sum(year.capped or 0 for year in used)
        words += (
            f" Of those, {capped:,.2f} are its own, brought to the rating year and capped at "
            f"{found.cap:,.0f}. The rest is the large-loss load: its share of all contracts' losses "
            "above the cap."
        )
    elif is_restated:
        words += " Losses are brought to the rating year: developed or trended."
    if any(year.counted_exposure not in (None, year.exposure) for year in used):
        words += (
            " Exposure counts as it is restated: on-levelled, or less for a year still developing."
        )
    if found.credibility is not None:
        words += (
            " Chance plays a part in any record, so its own counts for about "
            f"{found.credibility:.0%} (the credibility), and the starting rate for the rest."
        )
    if found.severity is not None:
        words += (
            f" That is for the number of claims. Each is taken to cost {found.severity:,.2f}, "
            f"where {found.base_severity:,.2f} is usual: the size of its own claims counts for "
            f"about {found.severity_credibility:.0%}."
        )
    say()
    paragraph(words, "  ")


def _show_rate(found: Rating) -> None:
    per = {"frequency": "claims per unit of exposure", "severity": "cost per claim"}
    say(f"\nIts rate ({per.get(found.target, 'cost per unit of exposure')})")
    own = sum(year.effect or 0 for year in found.history)
    rows = [
        [STEPS["starting_rate"], _rate(found, found.starting_rate)],
        ["its own years", _rate(found, own, True)],
    ]
    if found.severity_effect:
        rows.append([STEPS["own_severity"], _rate(found, found.severity_effect, True)])
    if found.other_effect:
        why = "its other covers" if found.borrows else "its years taken together"
        why = "a rate cannot be below 0" if found.rate == 0 else why
        rows.append([why, _rate(found, found.other_effect, True)])
    doubt = f", give or take {_rate(found, found.rate_se)}" if found.rate_se else ""
    table(["", ""], [*rows, [f"rate{doubt}", _rate(found, found.rate)]], indent=2)
    if found.modifier is not None:
        prior = _rate(found, found.prior_rate)
        say(f"  That is {found.modifier:.3f} times its prior rate, {prior}: the modifier.")


def _show_units(found: Explanation, rating: Rating) -> None:
    if not rating.units:
        return
    say("\nIts units, each at its prior rate times the modifier")
    rows = [
        [
            unit.unit or "(none)",
            unit.exposure,
            *(_rate(rating, rate) for rate in (unit.prior_rate, unit.rate)),
            *(_amount(found, amount) for amount in (unit.pure_premium, unit.premium)),
        ]
        for unit in rating.units[:_SHOWN_UNITS]
    ]
    table(["unit", "exposure", "prior rate", "rate", "pure premium", "premium"], rows, indent=2)
    if (more := len(rating.units) - _SHOWN_UNITS) > 0:
        say(f"  and {more:,} more; --json and the view unit_premiums have them all.")


def _show_covers(found: Explanation) -> None:
    if found.covers[0].cover is None:
        return
    say("\nIts covers")
    rows = [
        [
            rating.cover,
            _factors(rating),
            money(rating.modifier, 3),
            *(_amount(found, amount) for amount in (rating.pure_premium, rating.premium)),
        ]
        for rating in found.covers
        if rating.exposure
    ]
    rows.append(
        [
            "all",
            "",
            money(found.modifier, 3),
            _amount(found, found.pure_premium),
            _amount(found, found.premium),
        ]
    )
    table(["cover", "", "modifier", "pure premium", "premium"], rows, indent=2)


def _factors(rating: Rating) -> str:
    volume = "expected claims" if rating.target == "severity" else "of exposure"
    factors = f"rate × {terminal.number(rating.exposure)} {volume}"
    return factors + (f" × {rating.cost_per_claim:,.2f} a claim" if rating.cost_per_claim else "")


def _show_premium(found: Explanation) -> None:
    say("\nIts premium")
    factors = _factors(found.covers[0]) if found.covers[0].cover is None else None
    notes = {"pure_premium": factors, "override": found.override_reason}
    rows = [
        [
            STEPS[name] + (f": {notes[name]}" if notes.get(name) else ""),
            _amount(found, value, name != "pure_premium"),
        ]
        for name, value in found.components.items()
        if name == "pure_premium" or abs(value) >= 0.005
    ]
    if load := sum(rating.large_loss_load for rating in found.covers):
        rows.insert(1, ["  of which the large-loss load", _amount(found, load)])
    table(["", ""], [*rows, ["premium", _amount(found, found.premium)]], indent=2)


def _show_move(found: Explanation, last: LastYear) -> None:
    year = found.rating_year
    change = f" ({found.premium / last.premium - 1:+.1%})" if last.premium else ""
    say(f"\nWhy it moved since {year - 1}{change}")
    least = 0.005 if found.is_money else 5e-5
    rows = [
        [f"premium for {year - 1}, from {last.run_id}", _amount(found, last.premium)],
        *(
            [STEPS[name], _amount(found, v, True)]
            for name, v in last.changes.items()
            if abs(v) >= least
        ),
        [f"premium for {year}", _amount(found, found.premium)],
    ]
    table(["", ""], rows, indent=2)
