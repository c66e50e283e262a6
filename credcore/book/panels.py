"""Turning a partition's history into the panel that a model takes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from credcore.book.history import (
    History,
    last_year_rows,
    main_profiles,
    total_of_year,
    year_positions,
)
from credcore.book.tables import CATEGORY
from credcore.panel import ClaimSizes, Floats, Panel, contract_years
from credcore.plan import FREQUENCY, SEVERITY, Leg
from credcore.shortcuts import with_series


def panel_of(
    history: History, leg: Leg, prior_rates: Floats | None = None, levels: Sequence[str] = ()
) -> Panel | None:
    """Return one leg's panel, or None if no row has any weight.

    The panel's contracts are keys, not ids. `prior_rates` has a rate for each profile.
    """
    rows = history.rows
    if leg == SEVERITY:
        rows = rows.filter(total_of_year(rows, "claims") > 0)
    if rows.is_empty():
        return None
    figures = {"exposure": rows[leg.weight], "loss": rows[leg.loss]}
    if leg.loss == "amount" and "claims" in rows:
        figures["claims"] = rows["claims"]
    if prior_rates is not None:
        figures["prior"] = pl.Series(prior_rates[rows["profile"].to_numpy()])
    table = with_series(rows["contract_key", "year"], **figures)
    cells = contract_years(table)
    if leg == FREQUENCY and cells.height < table.height:
        # A claim that was shared between rows must add up to a whole one again.
        cells = cells.with_columns(pl.col("loss").round(9))
    panel = Panel._from_contract_years(cells, counts=leg == FREQUENCY)
    if levels and history.profiles is not None:
        # A contract takes the levels that have most of its renewal, or else of its last year.
        labels = history.profiles.select(**{name: pl.col(CATEGORY.format(name)) for name in levels})
        past, renewed = (main_profiles(f, labels) for f in (last_year_rows(rows), history.renewals))
        profile = past.update(renewed, on="contract_key", maintain_order="left")["profile"]
        panel = replace(panel, attributes=labels[profile])
    if leg.loss == "amount" and history.claims is not None:
        row = year_positions(cells, history.claims).cast(pl.Int64)
        sizes = ClaimSizes(row.to_numpy(), history.claims["amount"].to_numpy())
        if "count" in history.claims:  # A row of several claims counts as that many equal ones.
            count = np.maximum(history.claims["count"].to_numpy(), 1)
            sizes = ClaimSizes(sizes.row, sizes.amount / count, count)
        panel = replace(panel, claim_sizes=sizes)
    return panel
