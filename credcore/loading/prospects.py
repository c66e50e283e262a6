"""A quote's rows, earned and joined to their claims as an edition's are, but in memory."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import polars as pl

from credcore.book.claims import claim_versions
from credcore.book.doubts import Doubts
from credcore.book.history import CATEGORY, NUMBER, Rows
from credcore.checks import Refusal, ranked, refusals_of, warnings_of
from credcore.checks.prospects import Delivered, check_delivered
from credcore.config import Source
from credcore.errors import Caution, InputError, suggest
from credcore.loading.earning import EarnedCover, add_doubts, earn_covers
from credcore.loading.mappings import mappings_of
from credcore.loading.prospect_files import Conventions, ProspectFiles, Sources, read_prospect_files
from credcore.loading.prospect_renewals import YearToQuote
from credcore.rating.plan import Plan
from credcore.read.layout import Kind, Mapping

_EARNED = {"first_day": pl.Date, "last_day": pl.Date, "duration": pl.Float64}


class Prospects(NamedTuple):
    covers: dict[str | None, Rows]  # Their policies and claims are of all years.
    renewals: pl.DataFrame | None  # with their cover, where they name one
    has_losses: bool  # whether loss runs were given at all
    by_year: bool  # whether they are totals, where the book has each claim
    warnings: list[Caution]


@dataclass(frozen=True)
class ProspectReader:
    plan: Plan
    covers: tuple[str | None, ...]  # that the run has priced
    year: YearToQuote
    conventions: Conventions

    def read(self, sources: Sources) -> Prospects:
        config = self.plan.config
        if not sources.keys() & {"policies", "renewals"}:
            raise InputError("A quote needs policies, or renewals for risks without a past.")
        if "claims" in sources and not (config.claims and "policies" in sources):
            raise InputError(
                "Claims need the policies that they belong to."
                if config.claims
                else "The run has no [claims]: its losses are columns of the policies. Give them there."
            )
        given = read_prospect_files(sources, self._mappings, self.plan, self.conventions)
        self._require_known_covers(given)
        has_losses = self._has_losses(given)
        nothing = next(iter(given.rows.values())).clear()
        policies, listed = (given.rows.get(kind, nothing) for kind in ("policies", "claims"))
        claims, versions = _latest_claims(listed, bool(config.claims and config.claims.payments))
        earned, doubts = self._earn(policies, claims, given), Doubts()
        add_doubts(doubts, earned)
        placed = [cover.places for cover in earned if cover.places.height]
        claims = (
            claims.join(pl.concat(placed), on=["load_id", "line"], how="left")
            if placed
            else claims.with_columns(
                policy_year=pl.lit(None, pl.Int32), position=pl.lit(None, pl.UInt32)
            )
        )
        tables = {cover.name: cover.earned for cover in earned}
        findings = given.findings + check_delivered(
            Delivered(
                config,
                given.files,
                [] if has_losses else given.header,
                given.contracts,
                doubts,
                tables,
                claims,
                versions,
            )
        )
        refusals_of(findings, is_check=False)
        by_year = has_losses and config.has_claim_sizes and "claims" not in sources
        covers = {
            name: self._rows(
                name, tables[name].rows if name in tables else nothing, claims, given, by_year
            )
            for name in self.covers
        }
        renewals = self.year.renewals(given, covers)
        findings += self.year.rows_left_out(given, renewals)
        return Prospects(covers, renewals, has_losses, by_year, ranked(warnings_of(findings)))

    @cached_property
    def _mappings(self) -> dict[Kind, Mapping]:
        config = self.plan.config
        # Without [renewals], such a file is taken to be written like the policies.
        alike = config.policies.model_dump(
            include={"decimal", "date_order", "encoding", "timezone"}
        )
        config = config.model_copy(update={"renewals": config.renewals or Source(**alike)})
        found = mappings_of(replace(self.plan, config=config))
        # Cover that starts after the valuation earns nothing, but may be what is to be priced.
        found["policies"] = replace(found["policies"], valuation_date=None)
        return {kind: replace(m, rating_year=self.year.rating_year) for kind, m in found.items()}

    def _require_known_covers(self, given: ProspectFiles) -> None:
        names = [name for name in self.covers if name]
        for kind in given.rows.keys() - {"claims"} if names else ():
            strange = given.rows[kind].filter(
                ~pl.col("cover").is_in(names), pl.col("exposure").ne_missing(0)
            )
            for line, cover in strange.head(1)["line", "cover"].rows():
                raise Refusal(
                    f'{given.files[kind].name}, line {line}: the run has no cover "{cover}". '
                    + suggest(cover, names)
                )

    def _has_losses(self, given: ProspectFiles) -> bool:
        """Loss runs are given whole, or not at all."""
        needed = self.plan.config.loss_sources
        own = {"amount" if role == "ratio" else role for role in given.roles("policies")}
        of_claims = (
            {loss for loss, kind in needed.items() if kind == "claims"}
            if "claims" in given.files
            else set()
        )
        found = (own | of_claims) & needed.keys()
        if found and (lacking := needed.keys() - found):
            what = {"claims": "number", "amount": "amount"}[min(lacking)]
            raise Refusal(
                f"{given.files['policies'].name} has losses, but not the {what} of the claims. Give "
                + ("the claims too." if needed[min(lacking)] == "claims" else "that column too.")
            )
        return bool(found)

    def _earn(
        self, policies: pl.DataFrame, claims: pl.DataFrame, given: ProspectFiles
    ) -> list[EarnedCover]:
        config, valuation = self.plan.config, self.plan.config.policies.valuation_date
        if valuation and config.policies.start:
            policies = policies.filter((pl.col("first_day") <= valuation).fill_null(True))
        if (
            config.policies.has_years
            and given.files.get("policies")
            and given.files["policies"].mapping.only_year
        ):
            return []
        if policies.is_empty():
            return []
        last_year = max(self.year.calendar.last_year, *policies["year"].unique())
        calendar = self.year.calendar._replace(last_year=last_year)
        unused = [
            "claim_id",
            *["valued"] * (not config.policies.valued),
            *["charged"] * (not config.has_premiums),
        ]
        return list(
            earn_covers(config, calendar, claims.sort("contract_key"), policies.drop(unused))
        )

    def _rows(
        self,
        name: str | None,
        earned: pl.DataFrame,
        claims: pl.DataFrame,
        given: ProspectFiles,
        by_year: bool,
    ) -> Rows:
        plan = self.plan.of_cover(name)
        config = plan.config
        unit = ["unit_key"] * bool(config.policies.unit)
        # A sheet shows numbers as they came.
        texts = dict.fromkeys([*plan.categories, *plan.numbers])
        attributes = [*map(CATEGORY.format, texts), *map(NUMBER.format, plan.numbers)]
        has_claims = "claims" in given.files
        losses = [
            loss
            for loss, kind in config.loss_sources.items()
            if kind == "policies" or not has_claims
        ]
        kept = [*unit, *["profile"] * bool(attributes), *["charged"] * config.has_premiums]
        kept += [c for c in (*_EARNED, "whole_claims") if c in earned and earned[c].count()]
        policies = earned.select(
            "contract_key",
            "year",
            "exposure",
            *(c for c in kept if c != "whole_claims" or "claims" in losses),
            **{loss: pl.coalesce(f"^{loss}$", pl.lit(0.0)) for loss in losses},
            line=pl.coalesce("^position$", "line").cast(pl.Int32),
        )
        sizes = None
        if has_claims:
            assert config.claims
            sizes = claims.filter(
                pl.col("cover").eq_missing(name), pl.col("policy_year").is_not_null()
            ).select(
                "contract_key",
                *unit,
                *["amount"] * config.has_claim_sizes,
                *["claims"] * bool(config.claims.count),
                "first_day",
                year="policy_year",
                line=pl.col("position").cast(pl.Int32),
            )
        elif by_year:  # A row's claims are taken to be of equal size.
            sizes = policies.select("contract_key", "year", "line", *unit, "amount", "claims")
            sizes = sizes.filter((pl.col("amount") != 0) | (pl.col("claims") != 0))
        profiles = (
            given.profiles.select("profile", *attributes)
            if given.profiles is not None and attributes
            else None
        )
        return Rows(given.contracts, policies, sizes, None, profiles, given.units if unit else None)


def _latest_claims(rows: pl.DataFrame, payments: bool) -> tuple[pl.DataFrame, pl.DataFrame | None]:
    """A row for each claim; and, if any claim has several, all rows with what became of them."""
    has_id = pl.col("claim_id").is_not_null()
    several = rows.filter(
        pl.when(has_id)
        .then(pl.col("claim_id").is_duplicated())
        .otherwise(pl.col("valued").is_not_null())
    )
    if several.is_empty():
        return rows, None
    versions = rows.join(claim_versions(several, payments), on=["load_id", "line"], how="left")
    claims = versions.filter(pl.col("leads").fill_null(True))
    return claims.with_columns(amount=pl.coalesce("total", "amount")).select(rows.columns), versions
