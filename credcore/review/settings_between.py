"""Configs that lie between those of two runs, which have taken only some of the later run's settings."""

from collections.abc import Collection
from dataclasses import dataclass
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


@dataclass(frozen=True)
class Settings:
    """The configs of two runs. A cover that only the later run has keeps its own settings throughout."""

    old: Config
    new: Config
    kept: Collection[str | None]  # the covers of both runs
    added: Collection[str | None]
    year: int  # the later rating year

    def differ(self, step: str) -> bool:
        return any(
            _values(self.old.of_cover(name), step) != _values(self.new.of_cover(name), step)
            for name in self.kept or [None]
        )

    def with_old(self, *steps: str) -> Config:
        """Return the new config with the old settings of these steps."""
        old, new, covers = self.old, self.new, dict(self.new.covers)
        for name in filter(
            None, [*(own for own in self.kept if own in old.covers | new.covers), *self.added]
        ):
            then = new if name in self.added else old
            sections = self._sections(then.of_cover(name), new.of_cover(name), steps)
            # Every key is stated, so that the cover inherits none from the book.
            keys = {
                key: own.model_copy(update=dict(own))
                for key, own in sections.items()
                if key in CoverSettings.model_fields
            }
            terms = {
                term: getattr(then.covers.get(name), term, None)
                for term in TERMS
                if "terms" in steps
            }
            covers[name] = new.covers.get(name, CoverSettings()).model_copy(update=keys | terms)
        return new.model_copy(
            update=self._sections(old, new.of_cover(None), steps) | {"covers": covers}
        )

    def _sections(self, then: Config, now: Config, steps: Collection[str]) -> dict[str, Section]:
        found = dict[str, Section]()
        for name, keys in (item for step in steps for item in SETTINGS[step].items()):
            if (own := found.get(name, getattr(now, name))) is not None:
                theirs = getattr(then, name)
                kept = {key: getattr(theirs, key, None) for key in keys or () if hasattr(own, key)}
                found[name] = theirs if keys is None else own.model_copy(update=kept)
        if "trend" in steps:
            found["experience"] = _extended(found["experience"], self.year)
        return found


def _values(config: Config, step: str) -> dict[tuple[str, str], Any]:
    return {
        (name, key): value
        for name, keys in SETTINGS[step].items()
        for key, value in getattr(config, name) or ()
        if value is not None and (keys is None or key in keys)
    }


def _extended(experience: Any, year: int) -> Section:
    """Give an old index its last level in the years that it lacks."""
    indices = {
        key: index | dict.fromkeys(range(max(index) + 1, year + 1), index[max(index)])
        for key in ("trend", "exposure_index")
        if isinstance(index := getattr(experience, key), dict)
    }
    extended: Section = experience.model_copy(update=indices)
    return extended
