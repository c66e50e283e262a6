"""The two forms in which rows of results are passed around."""

from typing import Any

from pydantic import BaseModel, ConfigDict

Row = dict[str, Any]  # a row that is only shown, by column name


class Record(BaseModel):
    """A typed, frozen row. It is built from a `Row`, and ignores any column that it does not declare."""

    model_config = ConfigDict(frozen=True, defer_build=True)
