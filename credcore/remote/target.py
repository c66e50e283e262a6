"""Write published premiums to a table in a user's database."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import polars as pl
import sqlalchemy as sa
from sqlalchemy.dialects import postgresql

from credcore.errors import InputError, listed
from credcore.remote.database import Database, place_of
from credcore.remote.source import batches_of

BATCH_ROWS = 20_000
FIGURES = (
    *("exposure", "observed_rate", "prior_rate", "credibility", "rate", "rate_se"),
    *("pure_premium", "premium", "modifier", "current_premium"),
)
_TEXT = sa.Unicode(1000).with_variant(sa.Text(), "postgresql", "sqlite")
# These are the columns of the view premiums. The list is fixed, so that a user's table still fits
# after an upgrade.
COLUMNS: dict[str, sa.types.TypeEngine[Any]] = {
    "portfolio": _TEXT,
    "rating_year": sa.Integer(),
    "contract": _TEXT,
    "run_id": _TEXT,
    "model": _TEXT,
    "in_force": sa.Boolean(),
    **dict.fromkeys(FIGURES, sa.Double()),
}
_ROUGH = 0.01  # Rounding may move a column's values by this share before it causes a warning.
_REMEDY = "Alter it, or name a table that does not exist yet, and credcore creates it."


class Precision(NamedTuple):
    """This says how much a column's type may round a figure that is stored in it."""

    decimals: int | None = None
    relative: float = 1e-12

    @classmethod
    def of(cls, kind: sa.types.TypeEngine[Any]) -> "Precision":
        is_single = isinstance(kind, sa.Float) and not isinstance(kind, sa.Double)
        return cls(getattr(kind, "scale", None), 1e-5 if is_single else cls().relative)

    def keeps(self, stored: pl.Expr, given: pl.Expr) -> pl.Expr:
        """Test whether `stored` equals `given`, to within this column's rounding."""
        rounding = 0.5 * 10**-self.decimals if self.decimals else 0
        is_near = (stored - given).abs() <= rounding + self.relative * given.abs()
        return is_near.fill_null(False) | stored.eq_missing(given)


class Target:
    """This reads and replaces one portfolio's rows in the user's table, in one transaction."""

    def __init__(
        self, database: Database, connection: sa.Connection, name: str, portfolio: str
    ) -> None:
        self.name, self.portfolio = name, portfolio
        self._database, self._connection = database, connection
        backend, inspector = database.backend, sa.inspect(connection)
        table, schema = place_of(connection, name)
        self.exists = inspector.has_table(table, schema)
        self.precisions = dict.fromkeys(FIGURES, Precision())
        spelled, kinds = {key: key for key in COLUMNS}, {**COLUMNS}
        if self.exists:
            found = {c["name"].lower(): c for c in inspector.get_columns(table, schema)}
            require_fit(name, {key: column["type"] for key, column in found.items()})
            if not backend.has_transactions(connection, table, schema):
                raise InputError(
                    f'[publish] table "{name}" has no transactions, or is a view, so a delivery '
                    "that failed midway could lose its rows. Give a table whose engine is InnoDB."
                )
            spelled = {key: found[key]["name"] for key in COLUMNS}
            if isinstance(flag := found["in_force"]["type"], sa.Integer):
                kinds["in_force"] = flag
            if backend.enforces_types:
                self.precisions = {key: Precision.of(found[key]["type"]) for key in FIGURES}
        # The columns keep our names as keys, however the database spells them.
        columns = (sa.Column(spelled[key], kind, key=key) for key, kind in kinds.items())
        options: dict[str, Any] = {"schema": schema, **backend.table_options}
        self._table = sa.Table(table, sa.MetaData(), *columns, **options)
        self._is_of_portfolio = self._table.c.portfolio == portfolio

    def years(self) -> list[int]:
        query = sa.select(self._table.c.rating_year).where(self._is_of_portfolio).distinct()
        years = self._connection.scalars(query) if self.exists else ()
        return sorted(int(year) for year in years if year is not None)

    def rows(self, year: int) -> pl.DataFrame:
        """Read all the rows that `replace` would delete, in the types of the view premiums."""
        texts = ["portfolio", "run_id", "contract"]
        names = [*texts, "in_force", *FIGURES]
        batches = [pl.DataFrame(schema=dict.fromkeys(names, pl.Null))]
        if self.exists:
            raw = (sa.type_coerce(self._table.c[name], sa.types.NullType()) for name in names)
            query = sa.select(*raw).where(self._is_of_portfolio, self._table.c.rating_year == year)
            result = self._connection.execute(query.execution_options(stream_results=True))
            batches += batches_of(result, names)
        typed = (
            pl.col(texts).cast(pl.String).str.strip_chars_end(" "),  # CHAR is padded.
            # A flag comes as a truth value, a number, a text or, from a BIT, a byte.
            pl.col("in_force").cast(pl.String).str.to_lowercase().is_in(["true", "1", "\1"]),
            pl.col(FIGURES).cast(pl.Float64, strict=False).fill_nan(None),
        )
        return pl.concat(batch.select(typed) for batch in batches)

    def replace(self, year: int, seen: int, premiums: pl.DataFrame) -> None:
        """Replace the year's rows, of which `rows` saw `seen`, and create the table if it is missing."""
        connection, table = self._connection, self._table
        if not self.exists:
            table.create(connection)
        delete = table.delete().where(self._is_of_portfolio, table.c.rating_year == year)
        if connection.execute(delete).rowcount > seen:
            raise self._database.busy(f'table "{self.name}" got new rows during the delivery')
        # The rows go straight to the driver: SQLAlchemy would take longer over them than SQLite does.
        insert = table.insert().compile(connection)
        for batch in premiums.select(*COLUMNS).iter_slices(BATCH_ROWS):
            if isinstance(table.c.in_force.type, sa.Integer):
                batch = batch.cast({"in_force": int})
            rows: Any = batch.rows() if insert.positional else batch.rows(named=True)
            connection.exec_driver_sql(str(insert), rows)

    def commit(self) -> None:
        self._connection.commit()

    def try_writing(self) -> None:
        """Test the database permissions that a delivery needs, without changing anything."""
        connection, table = self._connection, self._table
        if self.exists:
            nothing = table.select().where(sa.false())
            connection.execute(table.delete().where(sa.false()))
            connection.execute(table.insert().from_select([*table.c], nothing))
        elif self._database.backend.can_undo_create:
            table.create(connection)

    def rounded(self, premiums: pl.DataFrame) -> list[str]:
        """Return the columns whose types are too coarse for these premiums."""

        def loss(values: pl.Series, decimals: int) -> float:
            moved = float((values.round(decimals) - values).abs().sum())
            return moved / (float(values.abs().sum()) or 1)

        return [
            key
            for key, (decimals, _) in self.precisions.items()
            if decimals and loss(premiums[key], decimals) > _ROUGH
        ]


@contextmanager
def open_target(
    database: Database, name: str, portfolio: str, to_deliver: bool = False
) -> Iterator[Target]:
    """Yield the user's table. With `to_deliver`, lock it against deliveries from other projects."""
    failure = f'table "{name}" could not be written'
    with database.connect(failure) as connection:
        # One table can be named with its schema or without, so the lock goes by the last part.
        bare = name.rpartition(".")[2]
        if to_deliver and not database.backend.begin_delivery(connection, bare, portfolio):
            raise database.busy(failure)
        yield Target(database, connection, name, portfolio)


def require_fit(table: str, types: dict[str, sa.types.TypeEngine[Any]]) -> None:
    """Refuse a table that lacks a column of the view premiums, or whose types would spoil one."""
    if missing := [key for key in COLUMNS if key not in types]:
        raise InputError(
            f'[publish] table "{table}" lacks these columns of the view premiums: '
            f"{listed(missing, most=len(COLUMNS))}. {_REMEDY}"
        )
    for key in ("contract", *FIGURES):
        kind, place = types[key], f'[publish] table "{table}", column {key}'
        if isinstance(kind, postgresql.MONEY):
            raise InputError(
                f"{place}: its type is money, whose meaning depends on the server's locale. Alter "
                "it to numeric."
            )
        # Oracle's NUMBER is both an Integer and a Numeric, and only its scale says which.
        is_decimal, scale = isinstance(kind, sa.Numeric | sa.Float), getattr(kind, "scale", None)
        is_whole = (
            (scale is not None and scale <= 0) if is_decimal else isinstance(kind, sa.Integer)
        )
        if is_whole or (key == "contract" and is_decimal):
            loss = 'turn the id "007" into 7' if key == "contract" else "drop the decimals"
            raise InputError(f"{place}: its type is {kind}, which would {loss}. {_REMEDY}")
