"""Whether an edition's loads hold what a plan prices with."""

import re
from collections.abc import Iterator, Set

from credcore.checks import Refusal
from credcore.config import Config
from credcore.errors import counted, suggest
from credcore.rating.plan import Plan
from credcore.store import attributes, editions, loads
from credcore.store.session import Row, Session

LISTED_REJECTS = 1_000


def check_usable(
    session: Session, edition: int, plan: Plan, new: Set[int] = frozenset(), only_new: bool = False
) -> Iterator[Refusal]:
    """A bad number refuses its whole load: to drop its row would let a setting choose the rows."""
    if only_new and not new:
        return
    covers = list(editions.rows_by_cover(session, edition))
    if refusals := list(_check_covers(session, edition, plan.config, covers)):
        yield from refusals
        return
    for cover in covers:
        yield from _check_loads(session, edition, plan.of_cover(cover), new, only_new)


def _check_covers(
    session: Session, edition: int, config: Config, covers: list[str | None]
) -> Iterator[Refusal]:
    names = [name for name in covers if name is not None]
    is_known = (name in config.covers or bool(config.policies.cover) for name in names)
    if not all(is_known) or (config.has_covers and None in covers):
        yield Refusal(
            "Some policy rows were loaded under other covers than the config has, and that version "
            "of their file is not there to be read again. Bring it back, or retract its load."
        )
    for name in (name for name in config.covers if name not in names):
        hint = suggest(name, names) if config.policies.cover else "Check its columns."
        yield Refusal(f"[covers.{name}] matches no policy row. {hint}")
    for row in editions.unplaced_renewals(session, edition) if names and config.renewals else ():
        if cover := row["cover"]:
            cause = f'No policy row has the cover "{cover}". {suggest(cover, names)}'
        elif row["is_new"]:
            cause = f"{row['contract']} is new, so the file must say which covers it takes."
        else:
            cause = (
                f"The covers of {row['contract']} differ in exposure, so the file must name each."
            )
        yield Refusal(f"{row['file']}, line {row['line']}: {cause}")


def _check_loads(
    session: Session, edition: int, plan: Plan, new: Set[int], only_new: bool
) -> Iterator[Refusal]:
    config, in_use = plan.config, editions.load_ids(session, edition)
    lacking = {
        load_id: loss
        for loss, kind in config.loss_sources.items()
        for load_id in editions.loads_without(session, edition, kind, loss, plan.cover)
    }
    wanted = in_use & new if only_new else in_use
    odd = {
        name: attributes.with_odd_numbers(session, [*wanted], name, name == config.prior.column)
        for name in plan.numbers
    }
    for load in (
        load for load in loads.ledger(session, config.portfolio) if load.load_id in wanted
    ):
        retract = f"`credcore ingest --retract {load.load_id}`"
        # A refusal undoes a new load, whose number then goes to another file.
        way_out = "" if load.load_id in new else f" or, if that version is gone, run {retract}"
        absent = sorted({*plan.categories, *plan.numbers} - {*load.attributes})
        absent = [f'the column "{name}"' for name in absent if load.kind == "policies"]
        if what := lacking.get(load.load_id) or next(iter(absent), None):
            yield Refusal(
                f"{load.file} was loaded without {what}, and that version is not there to be read "
                f"again. Bring it back, or run {retract}."
            )
        for name in (n for n in plan.numbers if n in load.attributes and load.kind != "overrides"):
            is_tariff = name == config.prior.column
            if load.load_id in odd[name] and (
                bad := attributes.bad_numbers(
                    session, load.load_id, plan.cover, name, is_tariff, LISTED_REJECTS
                )
            ):
                yield Refusal(
                    f'{load.file}, column "{name}": {counted(bad[0]["count"], "cell")} cannot be '
                    f"priced with, the first in line {bad[0]['line']}. Correct the file{way_out}.",
                    [
                        {"load_id": load.load_id}
                        | bad_number(load.file, load.kind, name, row, is_tariff)
                        for row in bad
                    ],
                )


def bad_number(file: str, kind: str, name: str, row: Row, is_tariff: bool) -> Row:
    reason = "Expected a tariff rate above 0." if is_tariff else "Expected a number or nothing."
    reason += " Correct the cell."
    if row["number"] is None and re.fullmatch(r"[^a-zA-Z]*\d[.,]\d[^a-zA-Z]*", row["value"]):
        reason = (
            "Its mark may be a decimal one or one between thousands. Correct the cell, or set "
            f'decimal = "." or decimal = "," in [{kind}].'
        )
    place = {"file": file, "line": row["line"], "column_name": name}
    return place | {"value": row["value"], "reason": reason, "amount": None}
