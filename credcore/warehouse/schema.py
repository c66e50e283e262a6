"""The format of a warehouse: numbered migrations, then the views."""

from __future__ import annotations

from importlib.resources import files
from pathlib import Path

from credcore.errors import InputError
from credcore.warehouse.session import Session


def scripts(folder: str) -> dict[str, str]:
    found = sorted((files("credcore.sql") / folder).iterdir(), key=lambda script: script.name)
    return {s.name: s.read_text(encoding="utf-8") for s in found if s.name.endswith(".sql")}


def latest_version() -> int:
    return len(scripts("migrations"))


def version_of(session: Session, path: Path) -> int:
    """0 for a file with nothing in it. A newer format, or someone else's database, is refused."""
    tables = session.rows("select schema_name, table_name from duckdb_tables()")
    if not tables:
        return 0
    if {"schema_name": "_store", "table_name": "formats"} not in tables:
        raise InputError(
            f"{path} is a DuckDB file, but not a credcore warehouse. Set warehouse to another path."
        )
    version = int(session.value("select max(version) from _store.formats"))
    if version > latest_version():
        raise InputError(
            f"{path} has format {version}, and this credcore knows formats up to "
            f"{latest_version()}. Upgrade credcore. The file was not changed."
        )
    return version


def migrate(session: Session, version: int) -> None:
    """All steps from `version` or none. Views are made anew, so changing one needs a migration."""
    with session.transaction():
        for number, script in enumerate(scripts("migrations").values(), start=1):
            if number > version:
                session.execute(script)
                session.add("formats", version=number)
        for script in scripts("views").values():
            session.execute(script)
