"""The command `credcore monitor` tests published rates against the losses that followed."""

from credcore.cli import terminal
from credcore.cli.context import OF_WAREHOUSE, By, WarehouseOptions, Whole


def monitor(
    *, year: Whole | None = None, by: By = (), options: WarehouseOptions = OF_WAREHOUSE
) -> None:
    """Compare a published year's rates with the losses loaded since. Nothing is loaded or stored.

    Args:
        year: The rating year to test. The default is the latest published year that has data.
    """
    from credcore.report import outcome_exhibits
    from credcore.review.monitoring import outcome_of

    found, warnings = outcome_of(options.recovered_project(), year, by)
    terminal.warn(warning.shown for warning in warnings)
    if options.json:
        kinds = {"covers": "cover", "deciles": "decile", "modifiers": "modifier", "by": "attribute"}
        terminal.print_json(
            found.model_dump(exclude={"groups"})
            | found.total.model_dump(exclude={"kind", "attribute", "level"})
            | {key: found.of_kind(kind) for key, kind in kinds.items()}
            | {"warnings": [warning.shown for warning in warnings]}
        )
        return
    terminal.paragraph(outcome_exhibits.in_words(found))
    terminal.draw(*outcome_exhibits.overall(found))
    for name in dict.fromkeys(group.attribute or "" for group in found.of_kind("attribute")):
        terminal.draw(outcome_exhibits.by_attribute(found, name, is_brief=not by))
