"""Simulated books in a scratch folder, credcore and its peers at work on them, and the targets."""

import shutil
import subprocess
import sys
from functools import cached_property
from pathlib import Path

from measure import CREDCORE, measure, print_table

HERE = Path(__file__).absolute().parent
POLICIES = """[policies]
path = "{}"
contract = "contract"
year = "year"
exposure = "exposure"
claims = "claims"
"""
AMOUNTS = POLICIES.replace('claims = "claims"', 'amount = "amount"')
FLEETS = """[policies]
path = "{0}/policies.csv"
contract = "fleet"
unit = "vehicle"
year = "year"
start = "start"
end = "end"
[claims]
path = "{0}/claims.csv"
contract = "fleet"
unit = "vehicle"
year = "date"
amount = "amount"
"""
LISTINGS = """[policies]
path = "{0}/policies.csv"
contract = "contract"
year = "year"
exposure = "exposure"
[claims]
path = "{0}/claims.csv"
contract = "contract"
id = "claim"
year = "date"
valued = "valued"
amount = "amount"
[experience]
cap = "auto"
"""
FRENCH = """[policies]
path = "{}"
contract = "IDpol"
year = "Year"
exposure = "Expo"
claims = "NbClaim"
[prior]
factors = ["Usage", "VehType", "VehPower"]
[model]
name = "auto"
"""
AUTO = '[prior]\nfactors = ["region", "sector"]\n[model]\nname = "auto"\n'


class Bench:
    def __init__(self, folder, contracts):
        self.folder, self.contracts = folder, contracts
        self.targets = []

    def record(self, what, measured, target, is_met):
        self.targets.append([what, measured, target, "met" if is_met else "missed"])

    def book(self, contracts, *options):
        """Made in another process: a child's peak memory counts its parent's."""
        file = self.folder / f"book{contracts}{''.join(options)}.csv"
        if not file.exists():
            measure(sys.executable, HERE / "book.py", file, contracts, *options)
        return file

    def folder_of(self, kind, rows):
        """The files of a "fleet" or a "listing" book."""
        if not (folder := self.folder / f"{kind}{rows}").exists():
            measure(sys.executable, HERE / f"{kind}_book.py", folder, rows)
        return folder

    def new_project(self, book, settings="", project="project", mapping=POLICIES):
        folder = self.folder / project
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir()
        (folder / "credcore.toml").write_text(mapping.format(book.as_posix()) + settings)
        return folder

    def first_reprice(self, book, settings="", project="project", mapping=POLICIES):
        self.new_project(book, settings, project, mapping)
        return self.credcore("reprice", "--direct", project=project)

    def credcore(self, *arguments, project="project", **options):
        return measure(*CREDCORE, *arguments, cwd=self.folder / project, **options)

    @cached_property
    def has_actuar(self):
        check = ["Rscript", "-e", "library(actuar); library(data.table)"]
        if shutil.which("Rscript") and not subprocess.run(check, capture_output=True).returncode:
            return True
        print("actuar is skipped: it needs Rscript on the PATH, with actuar and data.table.\n")
        return False

    def actuar(self, model, book):
        return measure("Rscript", HERE / "peers/actuar.R", model, book, self.folder / "actuar.csv")

    def python(self, peer, book):
        return measure(sys.executable, HERE / f"peers/{peer}.py", book, self.folder / f"{peer}.csv")


def require_agreement(ours, theirs):
    measure(sys.executable, HERE / "agreement.py", ours, theirs)


def print_costs(costs, against, as_speed=False):
    def ratio(cost):
        return costs[against].wall / cost.wall if as_speed else cost.wall / costs[against].wall

    print_table(
        ["", "wall, s", "CPU, s", "peak, GB", "speed" if as_speed else "time"],
        [
            [name, f"{c.wall:.2f}", f"{c.cpu:.1f}", f"{c.peak_gb:.2f}", f"{ratio(c):.2f} ×"]
            for name, c in costs.items()
        ],
    )
