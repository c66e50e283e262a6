"""These exhibits show the model's parameters, its credibility, and how well it forecasts."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from credcore.errors import listed, of_cover
from credcore.records import Row
from credcore.report.exhibit import (
    Chart,
    Column,
    Exhibit,
    Figure,
    from_columns,
    from_records,
    shown,
)
from credcore.report.words import parameter_in_words
from credcore.store import figures, runs
from credcore.store.runs import PricedRun, RunCover
from credcore.store.session import Session

_SHOWN_COUNTS = 11
_RELATIVITIES = r"(severity_|second tariff: )?relativity(_se)?|class_.*"
_SCORES = {
    "deviance": Column("deviance", "exact"),
    "deviance_gap": Column("behind the best"),
    "deviance_gap_se": Column("± standard error"),
    "tweedie_deviance": Column("Tweedie deviance", "exact"),
    "squared_error": Column("squared error"),
    "gini": Column("Gini", "factor"),
    "gini_gap": Column("against the best's Gini", "factor"),
    "gini_gap_se": Column("± standard error", "factor"),
    "actual_to_expected": Column("actual / expected", "percent"),
}


def model(session: Session, run: PricedRun, cover: RunCover) -> Iterator[Exhibit]:
    found = runs.parameters(session, run, cover.cover)
    yield from _scale(found)
    # The exhibits of the rating factors show the relativities.
    yield from parameters({n: v for n, v in found.items() if not re.fullmatch(_RELATIVITIES, n)})
    bands = figures.credibility_by_exposure(session, run, cover)
    if any(band["high"] for band in bands):
        yield _credibility(bands)


def parameters(found: Mapping[str, Any], most_values: int = 12) -> Iterator[Exhibit]:
    """Yield a table of the parameters that are one number, and a table of those that are several."""
    numbers, series, each = [], [], []
    for name, value in found.items():
        candidate = name.rpartition(": ")[0]
        if candidate and not found.get("model_weight", {}).get(candidate, 1):
            continue  # The blend gives this candidate no weight.
        if isinstance(value, Mapping):
            values = (f"{key}: {shown(number, 'number')}" for key, number in value.items())
            series.append([parameter_in_words(name), name, listed(values, most_values)])
            each += [
                [
                    parameter_in_words(name),
                    name,
                    Figure(int(key), "plain") if key.isdecimal() else key,
                    own,
                ]
                for key, own in value.items()
            ]
        else:
            numbers.append([parameter_in_words(name), name, value])
    columns = [Column("meaning", "text"), Column("parameter", "text")]
    note = "If the run has a tariff, the model's own parameters are relative to it."
    yield Exhibit("Parameters", note, [*columns, Column("value", "exact")], numbers)
    note = "The view `parameters` has all the values, with all their digits."
    title = "Parameters with several values"
    in_full = Exhibit(title, "", [*columns, Column("key", "text"), Column("value", "exact")], each)
    yield Exhibit(title, note, [*columns, Column("value", "text")], series, in_full=in_full)


def _scale(found: Mapping[str, Any]) -> Iterator[Exhibit]:
    if relativities := found.get("class_relativity"):
        factor = found.get("balance_factor", 1)
        yield Exhibit(
            "Bonus-malus scale",
            "A class's relativity multiplies the prior's claim frequency.",
            [
                Column("class", "year"),
                Column("relativity", "factor"),
                Column("share of the book", "percent"),
                Column("claims that it rests on", "whole"),
            ],
            [
                [int(n), own * factor, found["class_share"][n], found["class_claims"][n]]
                for n, own in relativities.items()
            ],
            Chart("bar", [1], "relativity", level=1),
        )


def _credibility(bands: list[dict[str, Any]]) -> Exhibit:
    log_x = bands[-1]["exposure"] > 20 * bands[0]["exposure"]
    return from_records(
        "Credibility against exposure",
        "Credibility is the weight of a contract's own experience. It grows with the past exposure.",
        bands,
        {
            "exposure": Column("past exposure"),
            "contracts": Column("contracts", "whole"),
            "low": Column("lowest tenth", "percent"),
            "median": Column("median", "percent"),
            "high": Column("highest tenth", "percent"),
        },
        chart=Chart("line", [3, 2, 4], "credibility", log_x),
        chart_only=len(bands) > 2,
    )


def held_out_scores(scores: Sequence[Row], source: str = "", rival: str = "model") -> Exhibit:
    """List the scores of a backtest. `rival` is the key that names what each row scores."""
    note = "Each year was forecast from the years before it alone. A lower deviance is better."
    columns = {rival: Column(rival, "text")} | _SCORES
    cells = {column: [score.get(key) for score in scores] for key, column in columns.items()}
    return from_columns("Scores on held-out years", f"{note} {source}".strip(), cells)


def backtest(session: Session, run: PricedRun, cover: RunCover) -> Iterator[Exhibit]:
    scored = figures.scored_run(session, run)
    if not (scored and (scores := figures.pooled_scores(session, scored, cover.cover))):
        return
    choices = (text for code, text, *_ in runs.warnings(session, run) if code == "auto_choice")
    choice = next((text for text in choices if text.startswith(of_cover(cover.cover, ""))), "")
    yield held_out_scores(scores, f"The scores are from {scored}. {choice}")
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
        f"Each decile is a tenth of the exposure, in order of the rate that {model} forecast. Steep "
        "lines mean that the model tells good risks from bad. Close lines mean that its rates are right.",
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
    """Yield the exhibits of the optimal semilinear model: its function f*, and the table p_ij."""
    found = runs.parameters(session, run, cover.cover)
    for owner in [name.removesuffix("f_star") for name in found if name.endswith("f_star")][:1]:
        found = {name.removeprefix(owner): v for name, v in found.items() if name.startswith(owner)}
        years, z = found["years"], found["linear_credibility"]
        mean = found.get("mixture_mean", found["collective_rate"])
        yield Exhibit(
            "The optimal function against the linear premium",
            f"Each of {years:g} years adds this much to the rate, by its claims. The mean squared error "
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
        ("observed", "These shares were observed."),
        ("adjusted", "These are the model's, at the book's mean exposure."),
    ):
        if counts and cells[0, 0][kind] is not None:
            yield Exhibit(
                f"p_ij, {kind}",
                f"p_ij is the chance of i claims in one year and j in another. {note}",
                [Column("i", "year"), *(Column(f"j = {j}") for j in counts)],
                [[i, *(cells[i, j][kind] for j in counts)] for i in counts],
            )
