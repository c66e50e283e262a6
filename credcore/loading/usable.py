"""Whether an edition's loads hold what a plan prices with."""

from __future__ import annotations

import re
from collections.abc import Iterator

from credcore.errors import counted, listed
from credcore.loading.report import Refusal
from credcore.pricing.plan import Plan
from credcore.warehouse import attributes, editions, loads
from credcore.warehouse.session import Row, Session

LISTED_REJECTS = 1_000


def check_usable(session: Session, edition: int, plan: Plan) -> Iterator[Refusal]:
    """A bad number refuses the whole load: to drop its row would let a setting choose the rows."""
    config, in_use = plan.config, editions.load_ids(session, edition)
    current = [x for x in loads.ledger(session, config.portfolio) if x.load_id in in_use]
    lacking = {
        load_id: loss
        for loss, kind in config.loss_sources.items()
        for load_id in editions.loads_without(session, edition, kind, loss)
    }
    rejects, cells = [], 0
    for load in (load for load in current if load.kind != "overrides"):
        absent = sorted({*plan.categories, *plan.numbers} - {*load.attributes})
        absent = [f'the column "{name}"' for name in absent if load.kind == "policies"]
        if what := lacking.get(load.load_id) or next(iter(absent), None):
            yield Refusal(
                f"{load.file} was loaded without {what}, and that version is not there to be read "
                f"again. Bring it back, or run `credcore ingest --retract {load.load_id}`."
            )
        for name in (name for name in plan.numbers if name in load.attributes):
            is_tariff = name == config.prior.column
            bad = attributes.bad_numbers(session, load.load_id, name, is_tariff, LISTED_REJECTS)
            rejects += [_reject(load, name, row, is_tariff) for row in bad]
            cells += bad[0]["count"] if bad else 0
    if columns := dict.fromkeys(f'"{reject["column_name"]}"' for reject in rejects):
        yield Refusal(
            f"Pricing needs a number in {counted(cells, 'cell')} of {listed(columns)}.", rejects
        )


def _reject(load: loads.Load, name: str, row: Row, is_tariff: bool) -> Row:
    reason = "Expected a tariff rate above 0." if is_tariff else "Expected a number or nothing."
    reason += " Correct the cell."
    if row["number"] is None and re.fullmatch(r"[^a-zA-Z]*\d[.,]\d[^a-zA-Z]*", row["value"]):
        reason = (
            "Its mark may be a decimal one or one between thousands. Correct the cell, or set "
            f'decimal = "." or decimal = "," in [{load.kind}].'
        )
    place = {"load_id": load.load_id, "file": load.file, "line": row["line"], "column_name": name}
    return place | {"value": row["value"], "reason": reason, "amount": None}
