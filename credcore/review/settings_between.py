"""Configs that lie between those of two runs, which have taken only some of the later run's settings."""

from collections.abc import Iterable
from typing import Any

from credcore.config import TERMS, Config, CoverSettings
from credcore.config.section import Section

_TERMS = (*TERMS, "basis")
# Each step of the bridge changes these keys, by section. None stands for the whole section.
SETTINGS: dict[str, dict[str, tuple[str, ...] | None]] = {
    "terms": {
        **dict.fromkeys(["policies", "claims", "renewals"], _TERMS),
        "experience": ("curve", "rates_include_terms"),
    },
    "development": {
        "experience": ("development", "count_development", "tail", "development_method")
    },
    "trend": {"experience": ("trend", "trend_prior", "exposure_index", "rate_changes")},
    "model": {
        "experience": ("years", "exclude_years", "cap", "excess_load"),
        **dict.fromkeys(["prior", "model", "backtest"]),
        "premium": ("cost_per_claim", "min_modifier", "max_modifier"),
    },
    "loadings": {"premium": ("expenses", "fixed", "profit", "risk", "minimum")},
    "change limits": {"premium": ("max_increase", "max_decrease", "rebalance", "current_rate")},
}
FITTED = "terms", "development", "trend", "model"  # These steps change the fit.


def differ(old: Config, new: Config, step: str) -> bool:
    """Return whether the settings of this step differ, for the book or for any of its covers."""
    return any(
        _values(old.of_cover(cover), step) != _values(new.of_cover(cover), step)
        for cover in (None, *_covers(old, new))
    )


def _covers(old: Config, new: Config) -> list[str]:
    """Covers that lie side by side exist only where the later config has their columns."""
    return [*(new.covers if new.side_by_side or not new.has_covers else old.covers | new.covers)]


def _values(config: Config, step: str) -> dict[tuple[str, str], Any]:
    return {
        (name, key): value
        for name, keys in SETTINGS[step].items()
        for key, value in getattr(config, name) or ()
        if value is not None and (keys is None or key in keys)
    }


def with_old(old: Config, new: Config, steps: Iterable[str], year: int) -> Config:
    """Return the `new` config with the `old` settings of these steps. Old indices stay flat to `year`."""
    steps = [*steps]

    def sections(cover: str | None) -> dict[str, Section]:
        then, now, found = old.of_cover(cover), new.of_cover(cover), dict[str, Section]()
        for name, keys in (item for step in steps for item in SETTINGS[step].items()):
            if (own := found.get(name, getattr(now, name))) is not None:
                theirs = getattr(then, name)
                kept = {key: getattr(theirs, key, None) for key in keys or () if hasattr(own, key)}
                found[name] = theirs if keys is None else own.model_copy(update=kept)
        if "trend" in steps:
            found["experience"] = _extended(found["experience"], year)
        return found

    covers = {}
    for name in _covers(old, new):
        own = {
            key: section
            for key, section in sections(name).items()
            if key in CoverSettings.model_fields
        }
        terms = {
            term: getattr(old.covers.get(name), term, None) for term in TERMS if "terms" in steps
        }
        covers[name] = new.covers.get(name, CoverSettings()).model_copy(
            update=_in_full(own) | terms
        )
    return new.model_copy(update=sections(None) | {"covers": covers})


def _in_full(sections: dict[str, Section]) -> dict[str, Any]:
    """State every key of a cover's sections, so that it inherits none from the book."""
    return {name: own.model_copy(update=dict(own)) for name, own in sections.items()}


def _extended(experience: Any, year: int) -> Section:
    indices = {
        key: index | dict.fromkeys(range(max(index) + 1, year + 1), index[max(index)])
        for key in ("trend", "exposure_index")
        if isinstance(index := getattr(experience, key), dict)
    }
    extended: Section = experience.model_copy(update=indices)
    return extended
