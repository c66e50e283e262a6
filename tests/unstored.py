"""A project folder that is priced by the pure functions alone, which takes a quarter of the time.

It reads the same files with the same reader as a `Folder`, and answers the same calls. It has no
warehouse, so every reprice is a first one. Tests of a rule use it; tests of what is stored do not.
"""

import re
from dataclasses import replace
from datetime import date
from types import SimpleNamespace

import polars as pl

from credcore import InputError, Rater
from credcore.book.assembly import assemble, years_of
from credcore.book.counting import earn
from credcore.checks import refusals_of, warnings_of
from credcore.checks.check import check, check_rows, naming_causes
from credcore.checks.files import File
from credcore.checks.loaded import Loaded
from credcore.checks.questions import Readings
from credcore.checks.usable import unusable
from credcore.config import Compute
from credcore.loading import sources
from credcore.loading.in_memory import tables_of
from credcore.loading.mappings import mappings_of
from credcore.loading.project import Project
from credcore.plan import Plan
from credcore.rating.book_fit import estimate
from credcore.read.reading import read_file
from credcore.review.quotes import Quotes
from credcore.store.session import Stream
from tests.folder import Folder, _client


class Unstored(Folder):
    def run(self, *arguments):
        raise NotImplementedError(f"{arguments} needs a warehouse.")

    def price(self, *arguments):
        """Return the questions that would hold the run back."""
        project = Project.open(self.config)
        plan = Plan.of(project.config)
        config, options = plan.config, [str(a) for a in arguments if a != "--draft"]
        assert options[:1] in ([], ["--year"]) and config.compute == Compute()
        assert not (config.premium.overrides or config.publish.url), "These need a warehouse."
        year = int(options[1]) if options else None
        tables, unreadable = self._loaded(project, config)
        tables = earn(tables, config)
        found = check_rows(Loaded(tables, config, unreadable, date.today()))
        refusals_of(found, is_check=False)
        refusals_of(
            unusable(tables, plan, years_of(tables, config, year), tables.files), is_check=False
        )

        self.book = book = assemble(
            replace(tables, findings=[*tables.findings, *warnings_of(found)]), config, year
        )
        with naming_causes(book, plan):
            self.fit = fit = estimate(book, config)
        self.prices = fit.price(book)
        readings = Readings(lambda other: self._loaded(project, other)[0])
        self.found, self.questions, self.referrals, _ = check(
            book, fit, self.prices, None, readings
        )
        self.unreadable = unreadable
        self.record = SimpleNamespace(
            run_id="run",
            portfolio=config.portfolio,
            rating_year=self.prices.covers[0].fit.rating_year,
            model=", ".join(sorted({cover.plan.config.model.name for cover in self.prices.covers})),
            is_money=plan.is_money,
            settings=config,
        )
        return [] if "--draft" in arguments else self.questions

    def _loaded(self, project, config):
        plan = Plan.of(config)
        files = [
            File(found.name, mapping, read_file(found.content, found.name, mapping))
            for mapping in mappings_of(plan).values()
            for found in sources.extracts(project, mapping, None, [])
        ]
        return tables_of(files, plan)

    def text(self, command, *arguments):
        assert command == "reprice", f"{command} needs a warehouse."
        assert not (questions := self.price(*arguments)), questions

    def reprice(self, *arguments):
        self.text("reprice", *arguments)
        return self.premiums()

    def refusal(self, command="reprice", *arguments):
        assert command == "reprice", f"{command} needs a warehouse."
        try:
            self.price(*arguments)
        except InputError as error:
            return str(error)
        raise AssertionError("The book was priced.")

    def held_back(self, code):
        held = self.price()
        assert code in [warning.code for warning in held]
        return " ".join(question.text for question in held)

    def warnings(self):
        return {warning.code: warning.text for warning in self.found}

    def rater(self):
        return Rater(self.record, self.fit, self.book.tables.earned.calendar, {})

    def premiums(self):
        return self._priced("contract").drop("run_id").sort("contract")

    def _priced(self, by):
        no_flags = pl.DataFrame(schema={"contract_key": pl.Int32, "flags": pl.String})
        return (
            Quotes(self.record, self.fit.plan.config, self.book.tables, self.prices, no_flags, [])
            .table(by)
            .drop("flags", "deductible", "policy_limit")
        )

    def _panel(self):
        """Add up the rows as the model gets them, by contract and year."""
        rows = pl.concat(
            (
                history.rows.join(history.contracts, on="contract_key").with_columns(
                    cover=pl.lit(name, pl.String)
                )
                for name, cover in self.book.covers.items()
                for history in cover.partitions
            ),
            how="diagonal_relaxed",
        )
        sums = [pl.sum(name).round(9) for name in ("exposure", "claims", "amount") if name in rows]
        return (
            rows.group_by("contract", "cover", "year").agg(sums).sort("contract", "cover", "year")
        )

    def _rejected_rows(self):
        rejects = pl.concat([self.unreadable, self.book.tables.all_traces().rejects])
        return rejects.sort("load_id", "line")

    def sql(self, query):
        views = {
            "premiums": lambda: self._priced("contract"),
            "cover_premiums": lambda: self._priced("cover"),
            "unit_premiums": lambda: self._priced("unit"),
            "panel": self._panel,
            "rejected_rows": self._rejected_rows,
        }
        with _client().cursor() as connection:
            for name in views.keys() & {*re.findall(r"\w+", query)}:
                connection.register(name, Stream(views[name]()))
            return pl.DataFrame(connection.sql(query))
