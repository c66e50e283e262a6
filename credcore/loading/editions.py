"""Getting the earned rows of an edition, in as many partitions as [compute] asks for."""

import json
from collections.abc import Sequence

from credcore import __version__
from credcore.book.counting import earn
from credcore.book.tables import Load, Tables
from credcore.compute.partitions import AT_ONCE
from credcore.compute.workers import Workers
from credcore.config import Compute, Config
from credcore.store import tables
from credcore.store.editions import Edition
from credcore.store.session import Session

BYTES_PER_ROW = 350  # at the peak of a run, with room to spare
ROWS_PER_PARTITION = 4_000_000

EARNING_KEYS = {
    "start",
    "unit",
    "valued",
    "exposure_basis",
    "premium_basis",
    "valuation_date",
    "year_starts",
}


def terms_of(config: Config) -> str:
    """Describe all that decides how rows are earned. If it changes, they are earned again."""
    policies = config.policies
    terms = policies.model_dump(mode="json", include=EARNING_KEYS) | {
        "release": __version__,
        "exposure_unit": policies.exposure_unit in ("days", "months") and policies.exposure_unit,
        "covers": config.has_covers,
        "one_period": not policies.has_years,
        "one_risk": not policies.contract,
        "loss_sources": config.loss_sources,
        # A new mapping makes new loads, but not of a file that is gone.
        "mapped": [role for role in ("exposure", "ratio") if config.maps(role)],
        "year": bool(policies.year),
        "premiums": config.has_premiums,
        "shares_premium": config.shares_premium,
    }
    # For these keys, false is not the same as unset.
    stated = policies.model_dump(include={"incremental"}, exclude_none=True)
    if config.claims:
        stated |= config.claims.model_dump(
            include={"payments", "complete_listing"}, exclude_none=True
        )
    return json.dumps(
        {key: value for key, value in terms.items() if value} | stated, sort_keys=True
    )


def earned_tables(
    session: Session,
    edition: Edition,
    config: Config,
    workers: Workers,
    attributes: Sequence[str],
    partitions: int | None = None,
    contract_key: int | None = None,
    anew: bool = False,
) -> Tables:
    """Read the rows as the edition has them, unless this release or config would earn them differently.

    They come with the profiles of these `attributes`. With `anew` they are
    earned again in any case. `contract_key` asks for one contract's rows, but more may be returned.
    """
    wanted = [*dict.fromkeys(attributes)]
    count = partitions or partition_count(config.compute, edition.loads)
    if edition.terms == terms_of(config) and not anew:
        return tables.as_earned(session, edition, wanted, count, workers, contract_key)
    return earn(
        tables.as_loaded(session, edition.portfolio, edition.loads, wanted, count, workers), config
    )


def policy_rows(loads: Sequence[Load]) -> int:
    return sum(load.rows for load in loads if load.kind == "policies")


def fit_in_memory(compute: Compute, loads: Sequence[Load]) -> bool:
    return not compute.memory_bytes or policy_rows(loads) * BYTES_PER_ROW <= compute.memory_bytes


def partition_count(compute: Compute, loads: Sequence[Load]) -> int:
    rows, count = policy_rows(loads), 1
    if not rows:
        return 1
    if compute.scheduler:
        workers = compute.workers or (2 if compute.scheduler == "local" else 4)
        # Each worker gets the same number of partitions.
        count = workers * -(-rows // (workers * ROWS_PER_PARTITION))
    if compute.memory_bytes and not fit_in_memory(compute, loads):
        count = max(count, AT_ONCE * rows * BYTES_PER_ROW // compute.memory_bytes + 1)
    return compute.partitions or count
