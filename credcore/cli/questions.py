"""This module prints the questions that hold a run back."""

import sys
from collections.abc import Iterable
from contextlib import redirect_stdout

from credcore.answers import Answer
from credcore.cli import terminal
from credcore.records import PricedAnswer, Question


def show_all(questions: Iterable[Question]) -> None:
    """Print each question with its answers and their prices, on standard error."""
    with redirect_stdout(sys.stderr):
        for question in questions:
            show(question)


def show(question: Question, numbered: bool = False) -> None:
    answers = question.answers
    terminal.say(f"\nQuestion ({question.code}): {question.message}\n")
    lines = [Answer(answer.settings).lines for answer in answers]
    tables = {table for own in lines for table, _ in own}
    is_one_table = len(tables) == 1 and all(lines)
    texts = [
        [line if is_one_table else f"[{table}] {line}" for table, line in own]
        or [answer.advice[0].upper() + answer.advice[1:]]
        for answer, own in zip(answers, lines, strict=True)
    ]
    header = [f"Write in [{tables.pop()}]" if is_one_table else "Answer", "Total"]
    columns = {"rating_year": "Year", "contracts_in_force": "In force"}
    varied = [name for name in columns if len({getattr(a, name) for a in answers} - {None}) > 1]
    header += [*map(columns.get, varied), *filter(None, [question.contract])]  # type: ignore[list-item]
    rows: list[list[object]] = []
    for number, (answer, (first, *more)) in enumerate(zip(answers, texts, strict=True), start=1):
        figures = [answer.total_premium, *(getattr(answer, name) for name in varied)]
        rows.append([f"{number}. " * numbered + first, *figures, *_premium(question, answer)])
        rows += [["   " * numbered + line, *[None] * (len(header) - 1)] for line in more]
    terminal.table(header, rows, indent=2)


def _premium(question: Question, answer: PricedAnswer) -> list[object]:
    has_lapsed = answer.premium is None and answer.total_premium is not None
    return ["not in force" if has_lapsed else answer.premium] if question.contract else []
