"""The report of an ingest. The flow `ingest` returns it, and `--json` prints it."""

from typing import Any, NotRequired, TypedDict


class FileReport(TypedDict, total=False):
    """The keys from `rows_read` on are present only for a file that was read, or in a check."""

    file: str
    kind: str
    action: str  # new, changed, renamed, unchanged or retracted
    load_id: int
    replaces: int
    restores: list[int]
    rows_read: int
    rows_loaded: int
    rows_skipped: int
    rows_rejected: int
    read_as: dict[str, object]
    skipped: dict[str, int]
    rejects: list[dict[str, Any]]  # as in the view rejected_rows


class IngestReport(TypedDict):
    files: list[FileReport]
    warnings: list[dict[str, str]]
    years: NotRequired[list[dict[str, Any]]]
    refusal: NotRequired[str]  # why a reprice would be refused
