"""The exhibits on the model: its parameters, its credibility, and how well it forecasts."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from credcore.errors import listed, of_cover
from credcore.report.exhibit import Chart, Column, Exhibit, rows_of, shown
from credcore.report.words import is_in_use, parameter_in_words
from credcore.store import figures, runs
from credcore.store.runs import PricedRun, RunCover
from credcore.store.session import Session

_SHOWN_COUNTS = 11
_OF_FACTORS = r"(severity_|second tariff: )?relativity(_se)?"
_MOST_KEYS = 12
_MORE = " The view parameters has them in full."


def model(session: Session, run: PricedRun, cover: RunCover) -> Iterator[Exhibit]:
    yield from _parameters(runs.parameters(session, run, cover.cover))
    bands = figures.credibility_by_exposure(session, run, cover)
    if any(band["high"] for band in bands):
        yield _credibility(bands)


def _parameters(found: Mapping[str, Any]) -> Iterator[Exhibit]:
    own = {name: value for name, value in found.items() if is_in_use(name, found)}
    own = {
        name: value for name, value in own.items() if not re.fullmatch(_OF_FACTORS, name)
    }  # The factors have them.
    columns = [Column("parameter", "text"), Column("its name in the view parameters", "text")]
    yield Exhibit(
        "Parameters",
        "With a prior, the model's own parameters are relative to it.",
        [*columns, Column("value")],
        [[parameter_in_words(name), name, v] for name, v in own.items() if not isinstance(v, dict)],
    )
    series = {name: values for name, values in own.items() if isinstance(values, dict)}
    yield Exhibit(
        "Parameters with several values",
        f"To four digits.{_MORE}",
        [*columns, Column("values", "text")],
        [
            [
                parameter_in_words(name),
                name,
                listed((f"{key}: {shown(v, 'number')}" for key, v in values.items()), _MOST_KEYS),
            ]
            for name, values in series.items()
        ],
    )


def _credibility(bands: list[dict[str, Any]]) -> Exhibit:
    spread = [Column(title, "percent") for title in ("lowest tenth", "median", "highest tenth")]
    return Exhibit(
        "Credibility against exposure",
        "How far a contract's own experience counts, by the exposure behind it.",
        [Column("past exposure"), Column("contracts", "whole"), *spread],
        rows_of(bands, "exposure contracts low median high"),
        Chart(
            "line",
            [3, 2, 4],
            "credibility",
            bool(bands) and bands[-1]["exposure"] > 20 * bands[0]["exposure"],
        ),
        chart_only=len(bands) > 2,
    )


def backtest(session: Session, run: PricedRun, cover: RunCover) -> Iterator[Exhibit]:
    scored = figures.scored_run(session, run)
    if not (scored and (scores := figures.pooled_scores(session, scored, cover.cover))):
        return
    choices = (text for code, text in runs.warnings(session, run) if code == "auto_choice")
    choice = next((text for text in choices if text.startswith(of_cover(cover.cover, ""))), "")
    titles = ["deviance", "behind the best", "± standard error", "squared error", "Gini"]
    keys = "deviance deviance_gap deviance_gap_se squared_error gini"
    if scores[0]["tweedie_deviance"] is not None:
        titles, keys = [*titles, "Tweedie deviance"], f"{keys} tweedie_deviance"
    yield Exhibit(
        "Scores on held-out years",
        f"Each year was forecast from the years before it alone ({scored}). Less deviance is "
        f"better. {choice}",
        [Column("model", "text"), *map(Column, titles), Column("actual / expected", "percent")],
        rows_of(scores, f"model {keys} actual_to_expected"),
    )
    model = (
        cover.model if cover.model in {score["model"] for score in scores} else scores[0]["model"]
    )
    pooled = {
        row["metric"]: row["value"]
        for row in figures.of_run(session, "backtests", scored)
        if (row["cover"], row["model"], row["year"]) == (cover.cover, model, None)
    }
    yield Exhibit(
        "Lift",
        f"Tenths of the exposure, in order of the rate that {model} forecast. The steeper, the "
        "more it tells good risks from bad; the closer the lines, the truer its rates.",
        [Column("decile", "year"), Column("forecast"), Column("actual")],
        [
            [n, rate, rate * pooled[f"actual_to_expected_decile_{n}"]]
            for n in range(1, 11)
            if (rate := pooled.get(f"expected_rate_decile_{n}"))
        ],
        Chart("line", [1, 2], "rate"),
        chart_only=True,
    )


def pairs(session: Session, run: PricedRun, cover: RunCover) -> Iterator[Exhibit]:
    found = runs.parameters(session, run, cover.cover)
    for owner in [name.removesuffix("f_star") for name in found if name.endswith("f_star")][:1]:
        found = {name.removeprefix(owner): v for name, v in found.items() if name.startswith(owner)}
        years, z = found["years"], found["linear_credibility"]
        mean = found.get("mixture_mean", found["collective_rate"])
        yield Exhibit(
            "The optimal function against the linear premium",
            f"What one of {years:g} years adds to the rate, by its claims. The mean squared error "
            f"is {found['mse_optimal']:.4g}, against {found['mse_linear']:.4g} for the linear "
            "premium.",
            [Column("claims in the year", "year"), Column("optimal, f*"), Column("linear")],
            [
                [int(count), f, (mean + z * (int(count) / found["mean_weight"] - mean)) / years]
                for count, f in [*found["f_star"].items()][:_SHOWN_COUNTS]
            ],
            Chart("line", [1, 2], "part of the rate"),
        )
    stored = figures.of_run(session, "pair_probabilities", run.run_id)
    cells = {(cell["i"], cell["j"]): cell for cell in stored if cell["cover"] == cover.cover}
    counts = [count for count in range(_SHOWN_COUNTS - 4) if (count, 0) in cells]
    for kind, note in (
        ("observed", "As observed."),
        ("adjusted", "As the model has it, at the book's mean exposure."),
    ):
        if counts and cells[0, 0][kind] is not None:
            yield Exhibit(
                f"p_ij, {kind}",
                f"The chance of i claims in one year and j in another. {note}",
                [Column("i", "year"), *(Column(f"j = {j}") for j in counts)],
                [[i, *(cells[i, j][kind] for j in counts)] for i in counts],
            )
