"""Rules about the loads that a run reads, where they depend on the run."""

from dataclasses import dataclass

import polars as pl

from credcore.checks import LITTLE, SOME, Checklist, Found
from credcore.checks.files import file_gone as gone
from credcore.checks.premiums import Priced
from credcore.errors import counted, listed
from credcore.store import claims, editions
from credcore.store.loads import Load
from credcore.store.runs import PricedRun
from credcore.store.session import Session


@dataclass(frozen=True)
class Read:
    session: Session
    edition: int
    loads: list[Load]
    gone: dict[int, str]  # the loads whose files are no longer named
    last_year: PricedRun | None
    priced: Priced


INPUTS = Checklist[Read]()


@INPUTS
def file_gone(read: Read) -> Found:
    for load_id, file in read.gone.items():
        keys = editions.contracts_of_load(read.session, read.edition, load_id)
        resting = read.priced.in_force.filter(pl.col("contract_key").is_in(keys.implode()))
        premium = float(resting["premium"].sum())
        clause = f": for {counted(resting.height, 'contract')} in force, with a premium of {premium:,.2f}"
        clause += f", such as {read.priced.examples(resting)}" * bool(resting.height)
        yield gone(file, load_id, clause).message, read.priced.share(premium)


@INPUTS
def claims_after_valuation(read: Read) -> Found:
    config, day = read.priced.config, read.priced.config.policies.valuation_date
    if day and config.claims and (late := claims.after(read.session, read.edition, day)):
        yield (
            f"{counted(late, 'claim')} after valuation_date count against exposure that ends on "
            "it. Move the date, or leave them out.",
            SOME,
        )


@INPUTS
def overrides_reused(read: Read) -> Found:
    if not (read.last_year and "override" in read.priced.in_force):
        return
    used = editions.load_ids(read.session, read.last_year.edition_id)
    if reused := [x.file for x in read.loads if x.kind == "overrides" and x.load_id in used]:
        yield (
            f"{listed(reused)} set the same premiums for {read.last_year.rating_year}. Check that "
            "they still hold.",
            max(read.priced.share(float(read.priced.in_force["override"].abs().sum())), LITTLE),
        )
