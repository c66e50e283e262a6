"""How each kind of file is to be read under a plan."""

import json
from dataclasses import replace

from credcore import days
from credcore.config import Amount, Policies, Renewals, Source, columns_of
from credcore.plan import Plan
from credcore.read import overrides
from credcore.read.layout import CLAIM_DATES, DATES, MONEY, NUMBERS, Kind, Mapping

_FLAGS = (
    "wide dated empty_as_zero valuation_date claims_end attributes only_year is_written covers negate "
    "unnamed_terms"
)


def mappings_of(plan: Plan) -> dict[Kind, Mapping]:
    config, policies = plan.config, plan.config.policies
    valuation, starts = policies.valuation_date, policies.first_day_of_year
    only_year = None if policies.has_years else days.year_of(valuation, starts) if valuation else 1
    own_columns = {name: _parts(config.covers[name].columns) for name in config.side_by_side}
    found = [
        Mapping(
            "policies",
            policies,
            policies.contract,
            _roles(
                policies,
                "unit",
                "cover",
                "year",
                "valued",
                "premium",
                "recoveries",
                *NUMBERS,
                *DATES,
            ),
            tuple(name for name in plan.attributes if name not in plan.only_in_renewals),
            wide=policies.layout == "wide",
            empty_as_zero=policies.empty_as_zero,
            end_inclusive=policies.end_inclusive,
            valuation_date=valuation if policies.start else None,
            year_starts=starts,
            only_year=only_year,
            is_written=policies.exposure_basis == "written",
            covers=own_columns,
            negate=policies.negate,
        )
    ]
    if claims := config.claims:
        found.append(
            Mapping(
                "claims",
                claims,
                claims.contract,
                _roles(
                    claims,
                    "unit",
                    "cover",
                    "year",
                    "amount",
                    "id",
                    "valued",
                    *MONEY[1:],
                    *CLAIM_DATES,
                )
                | ({"claims": claims.count} if claims.count else {}),
                empty_as_zero=claims.empty_as_zero,
                negate=claims.negate,
                dated=bool(policies.start or valuation or config.term_columns),
                valuation_date=found[0].valuation_date,
                claims_end=valuation,
                year_starts=starts,
                only_year=only_year,
            )
        )
    if config.renewals:
        renewals = _renewals(config.renewals, policies, plan.attributes, own_columns)
        mapped = {term for cover in (None, *config.covers) for term in config.of_cover(cover).terms}
        unnamed = (term for term in sorted(mapped) if getattr(config.renewals, term) is None)
        found.append(replace(renewals, unnamed_terms=tuple(unnamed)))
    if config.premium.overrides:
        source = Source(path=(config.premium.overrides,), max_rejected=0, decimal=policies.decimal)
        columns = overrides.ROLES, overrides.TEXTS, overrides.OPTIONAL
        found.append(Mapping("overrides", source, ("contract",), *columns))
    sheets = tuple(sheet for mapping in found for sheet in columns_of(mapping.source.sheet))
    return {mapping.kind: replace(mapping, named_sheets=sheets) for mapping in found}


def _roles(source: Source, *names: str) -> dict[str, str]:
    return _parts({role: column for role in names if (column := getattr(source, role))})


def _parts(roles: dict[str, Amount]) -> dict[str, str]:
    """Give the further columns of an amount the roles "amount 1", "amount 2" and so on."""
    return {
        f"{role} {n}" if n else role: name
        for role, names in roles.items()
        for n, name in enumerate(columns_of(names))
    }


def _renewals(
    source: Renewals,
    policies: Policies,
    attributes: tuple[str, ...],
    covers: dict[str, dict[str, str]],
) -> Mapping:
    """Map a renewals file like the policy file, but without years. Only the id is required."""

    def named(roles: dict[str, str]) -> dict[str, str]:
        of_the_past = (*NUMBERS[1:], "premium")
        wanted = {role: name for role, name in roles.items() if role.split()[0] not in of_the_past}
        return {role: name.replace("{year}", "").strip(" ._-") for role, name in wanted.items()}

    time = DATES if policies.start else ["year"]
    columns = named(_roles(policies, "unit", "cover", "exposure", *time))
    return Mapping(
        "renewals",
        source,
        policies.contract,
        columns,
        attributes,
        (
            *columns.values(),
            *(n for n in attributes if n not in (source.deductible, source.policy_limit)),
        ),
        end_inclusive=policies.end_inclusive,
        year_starts=policies.first_day_of_year,
        covers={cover: named(roles) for cover, roles in covers.items()},
    )


def fingerprint(mapping: Mapping) -> str:
    """Describe a mapping as JSON. Unset keys are left out, so that a new key causes no reload."""
    how = mapping.source.model_dump(
        include=set(Source.model_fields) - {"path", "url", "query", "max_rejected"},
        exclude_defaults=True,
    )
    flags = {name: value for name in _FLAGS.split() if (value := getattr(mapping, name))}
    if mapping.end_inclusive is not None:
        flags["end_inclusive"] = mapping.end_inclusive
    if (payments := getattr(mapping.source, "payments", None)) is not None:
        flags["payments"] = payments
    if mapping.year_starts != days.JANUARY:
        flags["year_starts"] = mapping.year_starts
    settings = {"contract": mapping.contract, **mapping.roles, **how, **flags}
    return json.dumps(settings, sort_keys=True, default=str)
