"""The rule that an earlier year's prices missed its losses by more than chance explains."""

from credcore.checks import ALL, Checklist, Findings, figure
from credcore.errors import listed
from credcore.rating.outcome import Group, Outcome

MOST_NAMED = 4

OUTCOME = Checklist[Outcome]()


@OUTCOME
def last_year_missed(outcome: Outcome) -> Findings:
    total, *others = outcome.groups
    segments = sorted((g for g in others if g.missed), key=lambda g: -abs(g.actual - g.expected))
    opening = f"The rates of {outcome.run_id} missed {outcome.rating_year} by more than chance"
    named = "; ".join(f"{group.name} {_against(group)}" for group in segments[:MOST_NAMED])
    if more := segments[MOST_NAMED:]:
        named += f"; likewise {listed(group.name for group in more)}"
    if total.missed:
        advice = (
            "Check that its losses are all loaded, and their development; then the trend."
            if _figures(total)[0] < _figures(total)[1]
            else "Check the trend, and look for an event that hit many contracts."
        )
        message = f"{opening}: the book {_against(total)}. {advice}"
        yield message + f" By segment: {named}." * bool(named), _share(total, total)
    elif segments:
        advice = "Check whether that is a lasting change, or a factor that [prior] lacks."
        yield f"{opening} in places: {named}. {advice}", _share(segments[0], total)


def _figures(group: Group) -> tuple[float, float]:
    return getattr(group, str(group.missed)), getattr(group, f"expected_{group.missed}")


def _against(group: Group) -> str:
    actual, expected = _figures(group)
    had = f"{figure(actual)} claims" if group.missed == "claims" else f"losses of {figure(actual)}"
    had = f"capped {had}" if group.missed == "capped" else had
    return f"had {had}, against {figure(expected)} expected ({actual / expected - 1:+.0%})"


def _share(group: Group, total: Group) -> float:
    return min(abs(group.actual - group.expected) / (total.expected or 1), ALL)
