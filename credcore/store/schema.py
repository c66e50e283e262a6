"""The format of a warehouse: numbered migrations, then the views."""

from importlib.resources import files
from pathlib import Path

import duckdb

from credcore.errors import InputError
from credcore.records import Row
from credcore.store.session import Session, identifier, quoted, script


def scripts(folder: str) -> dict[str, str]:
    names = sorted(file.name for file in (files("credcore.sql") / folder).iterdir())
    return {name: script(f"{folder}/{name[:-4]}") for name in names if name.endswith(".sql")}


def latest_version() -> int:
    return len(scripts("migrations"))


def version_of(session: Session, path: Path) -> int:
    """Return the file's format, or 0 if it is empty. Refuse a newer format or a foreign database."""
    try:
        version = int(session.value("select max(version) from _store.formats"))
    except duckdb.CatalogException:
        if not session.value("select count(*) from duckdb_tables()"):
            return 0
        raise InputError(
            f"{path} is a DuckDB file, but not a credcore warehouse. Set warehouse to another path."
        ) from None
    if version > latest_version():
        raise InputError(
            f"{path} has format {version}, and this credcore knows formats up to "
            f"{latest_version()}. Upgrade credcore. The file was not changed."
        )
    return version


def migrate(session: Session, version: int) -> None:
    """Apply all migrations after `version` in one transaction, and then make the views anew."""
    from credcore.store import (  # Commands that only read need not wait for polars.
        attributes,
        row_tables,
    )

    with session.transaction():
        for number, migration in enumerate(scripts("migrations").values(), start=1):
            if number > version:
                session.execute(migration)
                session.add("formats", version=number)
        for family in row_tables.WIDE:
            row_tables.renew_view(session, family)
        for views in scripts("views").values():
            session.execute(views)
        add_comments(session, session.rows(script("queries/shared_comments")))
        attributes.type_new_loads(session)


def add_comments(session: Session, comments: list[Row]) -> None:
    """Add comments to views and columns. A row without a column_name comments on the whole view."""
    for name, column, comment in (row.values() for row in comments if row["comment"]):
        whole = f"{'view' if name.endswith('premiums') else 'table'} {name}"
        subject = f"column {name}.{identifier(column)}" if column else whole
        session.execute(f"comment on {subject} is {quoted(comment)}")
