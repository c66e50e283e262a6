"""The forms in which rows of results, and questions, are passed around."""

from typing import Any

from pydantic import BaseModel, ConfigDict

Row = dict[str, Any]  # a row that is only shown, by column name


class Record(BaseModel):
    """A typed, frozen row. It is built from a `Row`, and ignores any column that it does not declare."""

    model_config = ConfigDict(frozen=True, defer_build=True)


class Step(Record):
    """One step of the bridge between two runs."""

    step: str
    amount: float


class PricedAnswer(Record):
    """One answer to a question. Its figures are None if it cannot be priced."""

    advice: str  # what to do, as a part of a sentence
    settings: dict[str, Any]  # nested as in the config, and empty if the files must be corrected
    rating_year: int | None = None
    contracts_in_force: int | None = None
    total_premium: float | None = None
    premium: float | None = None  # of the question's contract, if that is in force


class Question(Record):
    """A doubt that holds a run back. The last of its answers keeps the prices as they are."""

    code: str
    message: str
    text: str  # the message with its advice, as in the view run_warnings
    contract: str | None = None  # the one whose premium the answers move most
    answers: list[PricedAnswer]
