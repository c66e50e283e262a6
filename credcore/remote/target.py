"""The table to which published premiums are delivered."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql
from sqlalchemy.types import NullType

from credcore.errors import InputError, listed
from credcore.remote.database import Database, place_of

if TYPE_CHECKING:
    import polars as pl

BATCH_ROWS = 20_000
_TEXT = sa.Unicode(1000).with_variant(sa.Text(), "postgresql", "sqlite")
_FIGURES = (
    "exposure observed_rate prior_rate credibility rate rate_se pure_premium premium modifier "
    "current_premium"
)
# Those of the view premiums. The list is fixed, so that no upgrade outgrows a user's table.
COLUMNS: dict[str, sa.types.TypeEngine[Any]] = {
    "portfolio": _TEXT,
    "rating_year": sa.Integer(),
    "contract": _TEXT,
    "run_id": _TEXT,
    "model": _TEXT,
    "in_force": sa.Boolean(),
    **dict.fromkeys(_FIGURES.split(), sa.Double()),
}
_ROUGH = 0.01  # the share of a column's values that rounding may take away unremarked


class Held(NamedTuple):
    """The rows of one run in the table."""

    rating_year: int
    run_id: str
    rows: int
    total: float  # of those in force


class Found(NamedTuple):
    held: list[Held]  # of the portfolio, before anything was written
    rounded: list[str]  # the columns whose types are too coarse for what was written


def replace_year(
    database: Database, name: str, portfolio: str, year: int, premiums: "pl.DataFrame"
) -> Found:
    """Replace the rows of one portfolio and year in one transaction. A missing table is created."""
    with database.connect(f'table "{name}" could not be written') as connection:
        table, scales = _table(connection, name)
        if scales is None:
            table.create(connection)
        found = Found(_held(connection, table, portfolio), _rounded(premiums, scales or {}))
        own = table.c.portfolio == portfolio, table.c.rating_year == year
        connection.execute(table.delete().where(*own))
        _insert(connection, table, premiums.select(*COLUMNS).iter_slices(BATCH_ROWS))
        connection.commit()
    return found


def try_table(database: Database, name: str, portfolio: str) -> list[Held] | None:
    """What the table holds, if it exists. It is an error if it could not be written."""
    if file := database.missing_file:
        if not file.parent.is_dir():
            raise InputError(f"[publish] url names {file}, whose folder does not exist.")
        return None
    with database.connect(f'table "{name}" could not be written') as connection:
        table, scales = _table(connection, name)
        if scales is None:
            if connection.dialect.name == "postgresql":  # Others cannot undo it.
                table.create(connection)
            return None
        # These touch no row, but need the rights of a delivery.
        connection.execute(table.delete().where(sa.false()))
        connection.execute(table.insert().from_select([*table.c], table.select().where(sa.false())))
        return _held(connection, table, portfolio)


def _held(connection: sa.Connection, table: sa.Table, portfolio: str) -> list[Held]:
    keys = table.c.rating_year, table.c.run_id, sa.type_coerce(table.c.in_force, NullType())
    total = sa.func.sum(sa.cast(table.c.premium, sa.Double))
    query = sa.select(*keys, sa.func.count(), total).where(table.c.portfolio == portfolio)
    held: dict[tuple[int, str], Held] = {}
    for year, run_id, in_force, rows, premium in connection.execute(query.group_by(*keys)):
        run = int(year or 0), str(run_id).strip()
        billed = float(premium or 0) * (str(in_force).lower() in ("1", "true"))
        other = held.get(run, Held(*run, 0, 0))
        held[run] = Held(*run, other.rows + rows, other.total + billed)
    return sorted(held.values())


def _rounded(premiums: "pl.DataFrame", scales: dict[str, int]) -> list[str]:
    def loss(values: "pl.Series", scale: int) -> float:
        return float((values.round(scale) - values).abs().sum()) / (float(values.abs().sum()) or 1)

    return [key for key, scale in scales.items() if loss(premiums[key], scale) > _ROUGH]


def _insert(connection: sa.Connection, table: sa.Table, batches: Iterable["pl.DataFrame"]) -> None:
    """The rows go straight to the driver: SQLAlchemy would take longer over them than SQLite does."""
    statement = table.insert().compile(connection)
    for batch in batches:
        if isinstance(table.c.in_force.type, sa.Integer):
            batch = batch.cast({"in_force": int})
        rows: Any = batch.rows() if statement.positional else batch.rows(named=True)
        connection.exec_driver_sql(str(statement), rows)


def _table(connection: sa.Connection, table: str) -> tuple[sa.Table, dict[str, int] | None]:
    """The table and, if it exists, the decimals of those figures that it rounds.

    The columns keep our names as keys, however the database spells them.
    """
    (name, schema), inspector = place_of(connection, table), sa.inspect(connection)
    spelled, kinds, scales = {key: key for key in COLUMNS}, {**COLUMNS}, None
    if inspector.has_table(name, schema):
        found = {c["name"].lower(): c for c in inspector.get_columns(name, schema)}
        _require_fit(table, found)
        spelled = {key: found[key]["name"] for key in COLUMNS}
        if isinstance(flag := found["in_force"]["type"], sa.Integer):
            kinds["in_force"] = flag
        declared = {key: getattr(found[key]["type"], "scale", None) for key in _FIGURES.split()}
        rounds = connection.dialect.name != "sqlite"
        scales = {key: scale for key, scale in declared.items() if rounds and scale and scale > 0}
    columns = (sa.Column(spelled[key], kind, key=key) for key, kind in kinds.items())
    return sa.Table(name, sa.MetaData(), *columns, schema=schema), scales


def _require_fit(table: str, found: dict[str, Any]) -> None:
    remedy = "Alter it, or name a table that does not exist yet, and credcore creates it."
    if missing := [key for key in COLUMNS if key not in found]:
        raise InputError(
            f'[publish] table "{table}" has other columns than premiums: it lacks '
            f"{listed(missing, most=len(COLUMNS))}. {remedy}"
        )
    for key in ("contract", *_FIGURES.split()):
        kind = found[key]["type"]
        if isinstance(kind, postgresql.MONEY):
            raise InputError(
                f'[publish] table "{table}", column {key}: its type is money, whose meaning '
                "depends on the server's locale. Alter it to numeric."
            )
        is_whole = isinstance(kind, sa.Integer) or getattr(kind, "scale", None) == 0
        if is_whole or (key == "contract" and isinstance(kind, sa.Numeric | sa.Float)):
            loss = 'turn the id "007" into 7' if key == "contract" else "drop the decimals"
            raise InputError(
                f'[publish] table "{table}", column {key}: its type is {kind}, which would {loss}. {remedy}'
            )
