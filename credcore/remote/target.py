"""The table to which published premiums are delivered."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import sqlalchemy as sa

from credcore.errors import InputError, listed
from credcore.remote.database import Database, place_of

if TYPE_CHECKING:
    import polars as pl

BATCH_ROWS = 20_000
_TEXT = sa.Unicode(1000).with_variant(sa.Text(), "postgresql", "sqlite")
_FIGURES = (
    "exposure observed_rate prior_rate credibility rate rate_se pure_premium premium modifier"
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
# A delivery holds the portfolio's lock, so it must not wait for ever on someone else's.
_PATIENCE = {"postgresql": "set local lock_timeout = {:d}", "sqlite": "pragma busy_timeout = {:d}"}


def replace_year(
    database: Database, name: str, portfolio: str, year: int, premiums: "pl.DataFrame", wait: float
) -> None:
    """Replace the rows of one portfolio and year in one transaction. A missing table is created."""
    with database.connect(f'table "{name}" could not be written') as connection:
        table, exists = _table(connection, name, wait)
        if not exists:
            table.create(connection)
        own = table.c.portfolio == portfolio, table.c.rating_year == year
        connection.execute(table.delete().where(*own))
        _insert(connection, table, premiums.select(*COLUMNS).iter_slices(BATCH_ROWS))
        connection.commit()


def try_table(database: Database, name: str, wait: float) -> bool:
    """Whether the table exists. One that could not be written is an error. Nothing is changed."""
    if file := database.missing_file:
        if not file.parent.is_dir():
            raise InputError(f"[publish] url names {file}, whose folder does not exist.")
        return False
    with database.connect(f'table "{name}" could not be written') as connection:
        table, exists = _table(connection, name, wait)
        if exists:  # These touch no row, but need the rights of a delivery.
            connection.execute(table.delete().where(sa.false()))
            connection.execute(
                table.insert().from_select([*table.c], table.select().where(sa.false()))
            )
        elif connection.dialect.name == "postgresql":  # Others cannot undo it.
            table.create(connection)
        return exists


def _insert(connection: sa.Connection, table: sa.Table, batches: Iterable["pl.DataFrame"]) -> None:
    """The rows go straight to the driver: SQLAlchemy would take longer over them than SQLite does."""
    statement = table.insert().compile(connection)
    for batch in batches:
        rows: Any = batch.rows() if statement.positional else batch.rows(named=True)
        connection.exec_driver_sql(str(statement), rows)


def _table(connection: sa.Connection, table: str, wait: float) -> tuple[sa.Table, bool]:
    """The columns keep our names as keys, however the database spells them."""
    if patience := _PATIENCE.get(connection.dialect.name):
        connection.exec_driver_sql(patience.format(max(1, round(wait * 1000))))
    (name, schema), inspector = place_of(connection, table), sa.inspect(connection)
    spelled = {key: key for key in COLUMNS}
    if exists := inspector.has_table(name, schema):
        found = {c["name"].lower(): c for c in inspector.get_columns(name, schema)}
        _require_fit(table, found)
        spelled = {key: found[key]["name"] for key in COLUMNS}
    columns = (sa.Column(spelled[key], kind, key=key) for key, kind in COLUMNS.items())
    return sa.Table(name, sa.MetaData(), *columns, schema=schema), exists


def _require_fit(table: str, found: dict[str, Any]) -> None:
    remedy = "Alter it, or name a table that does not exist yet, and credcore creates it."
    if missing := [key for key in COLUMNS if key not in found]:
        raise InputError(
            f'[publish] table "{table}" has other columns than premiums: it lacks '
            f"{listed(missing, most=len(COLUMNS))}. {remedy}"
        )
    for key in ("contract", *_FIGURES.split()):
        kind = found[key]["type"]
        is_whole = isinstance(kind, sa.Integer) or getattr(kind, "scale", None) == 0
        if is_whole or (key == "contract" and isinstance(kind, sa.Numeric | sa.Float)):
            loss = 'turn the id "007" into 7' if key == "contract" else "drop the decimals"
            raise InputError(
                f'[publish] table "{table}", column {key}: its type is {kind}, which would {loss}. {remedy}'
            )
