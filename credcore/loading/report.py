"""What an ingest says of itself. The flow `ingest` returns it, and `--json` prints it."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NotRequired, TypedDict

from credcore.errors import InputError, Notice

SHOWN_REJECTS = 10


class FileReport(TypedDict, total=False):
    """The keys from `rows_read` on are there for a file that was read, and in a check."""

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


class Refusal(InputError):
    """Nothing may be loaded. A check reports the verdict, and goes on."""

    def __init__(self, verdict: str, rejects: Sequence[Mapping[str, Any]] = ()) -> None:
        super().__init__(verdict)
        self.verdict, self.rejects = verdict, rejects

    @property
    def causes(self) -> str:
        return "\n".join([*map(describe_reject, self.rejects[:SHOWN_REJECTS]), self.verdict])

    def __str__(self) -> str:
        advice = " `credcore ingest --check` lists the rows." if self.rejects else ""
        return f"{self.causes} Nothing was loaded.{advice}"


Finding = Notice | Refusal


def warnings_of(findings: Iterable[Finding]) -> list[Notice]:
    return [finding for finding in findings if isinstance(finding, Notice)]


def refusals_of(findings: Iterable[Finding], is_check: bool) -> list[Refusal]:
    """Raise the first, unless this is a check."""
    refusals = [finding for finding in findings if isinstance(finding, Refusal)]
    if refusals and not is_check:
        raise refusals[0]
    return refusals


def describe_reject(reject: Mapping[str, Any]) -> str:
    found = f', column "{reject["column_name"]}": found "{reject["value"] or ""}"'
    return f"{reject['file']}, line {reject['line']}{found * bool(reject['column_name'])}. {reject['reason']}"
