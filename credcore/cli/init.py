"""The command `credcore init` guesses a config from a file's columns, and asks what they leave open."""

from __future__ import annotations

import sys
import tomllib
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

from cyclopts import Parameter

from credcore.answers import Answer
from credcore.cli import terminal
from credcore.cli.context import OPTIONS, Options, Text
from credcore.cli.init_flags import COLUMNS, Columns, flags_for, parse_setting
from credcore.errors import Ambiguous, Finding, InputError, listed

if TYPE_CHECKING:
    from collections.abc import Sequence

    from credcore.loading.first_config import Draft
    from credcore.read.choices import Guess
    from credcore.records import Question

Repeated = Annotated[list[Text] | None, Parameter(consume_multiple=False)]


class Attempt(NamedTuple):
    text: str | None  # the config, unless its columns are still in question
    questions: Sequence[Question] = ()
    refusal: str | None = None  # why the files do not load
    failure: InputError | None = None  # why the loaded book cannot be priced


def init(
    file: str,
    /,
    *,
    columns: Columns = COLUMNS,
    sheet: Repeated = None,
    table: Text | None = None,
    query: Text | None = None,
    settings: Annotated[Repeated, Parameter(name="--set")] = None,
    force: bool = False,
    options: Options = OPTIONS,
) -> int:
    """Write a config for a file or a table, say what was guessed, and ask what the rows leave open.

    Args:
        file: A CSV, .xlsx, .ods, Parquet, DuckDB or SQLite file, a Parquet folder, or a database's URL.
        sheet: Read this sheet of a workbook. Repeat it to read several as one table.
        table: Read this table of a database.
        query: Run this query on a database, instead of reading a table.
        settings: Set any key of the config, as in experience.cap=none. You can repeat it.
        force: Overwrite an existing config.
    """
    from pydantic import SecretStr

    from credcore.config.urls import has_typed_secret, without_password
    from credcore.loading.first_config import Draft, as_unfinished, is_unfinished

    config = options.config
    if config.exists() and not (force or is_unfinished(config)):
        raise InputError(f"{config} exists already. Edit it, or overwrite it with --force.")
    draft = Draft(config, file, columns.claims_file)
    source = {
        "sheet": sheet[0] if sheet and len(sheet) == 1 else sheet,
        "table": table,
        "query": query,
    }
    draft.state({"policies": {key: value for key, value in source.items() if value}})
    for stated in (columns.settings(), *map(parse_setting, settings or ())):
        draft.state(stated)
    if "claims" in draft.stated and not draft.claims:
        raise InputError("A flag or key of [claims] needs a file of claims. Name it with --claims.")
    config.parent.mkdir(parents=True, exist_ok=True)
    attempt = _attempt(draft)
    can_ask = sys.stdin.isatty() and sys.stdout.isatty() and not options.json
    while can_ask and (questions := attempt.questions or _ways_to_price(attempt.failure, draft)):
        _ask(questions[0], draft)
        attempt = _attempt(draft)
    error = _unanswered(attempt.questions, draft) if attempt.questions else attempt.refusal
    if attempt.text:
        config.write_text(as_unfinished(attempt.text) if error else attempt.text, "utf-8")
    if attempt.failure:
        draft.guesses[-1].notes.append(
            f"The files load, but cannot be priced yet. {attempt.failure}"
        )
    if options.json:
        terminal.print_json(_described(draft, attempt) | ({"error": error} if error else {}))
    elif attempt.text:
        terminal.say(f"Wrote {config}.")
        for guess in draft.guesses:
            _show(guess)
        if not error:
            terminal.say("\nCheck these columns. Then see how the files are read, and price them:")
            terminal.say("  credcore ingest --check\n  credcore reprice")
    if attempt.text and "://" in file and has_typed_secret(url := SecretStr(file)):
        terminal.error(
            f"Warning: {config} contains the hidden part of {without_password(url)}. If that is a "
            "secret, write ${NAME} in its place, and set that environment variable."
        )
    if error:
        terminal.error(f"{config} does not load yet:\n{error}" if attempt.refusal else error)
    return InputError.exit_code if error else 0


def _attempt(draft: Draft) -> Attempt:
    """Guess a config, and load and price the files under it in a temporary warehouse."""
    from pydantic import ValidationError

    from credcore.config import Config
    from credcore.jobs.trial import try_out
    from credcore.loading.config_file import explained
    from credcore.loading.project import Project

    text = None
    try:
        settings = draft.guess()
        if doubts := [doubt for guess in draft.guesses for doubt in guess.questions]:
            return Attempt(None, [*map(_unpriced, doubts)])
        config = Config.model_validate(tomllib.loads(draft.text(settings)))
        text = draft.text(settings)
        tried = try_out(Project(config, draft.config.absolute().parent), is_new=True)
        return Attempt(text, tried.questions, failure=tried.failure)
    except ValidationError as error:
        raise InputError("\n".join(explained(error))) from None
    except Ambiguous as doubt:
        key = next(iter(*doubt.answers[0].settings.values()))
        return Attempt(text, [_unpriced(Finding(key, str(doubt), answers=doubt.answers))])
    except InputError as refusal:
        if text is None:
            raise
        return Attempt(text, refusal=str(refusal))


def _ways_to_price(failure: InputError | None, draft: Draft) -> list[Question]:
    """Ask how to price a book that loads, but has only one year for each contract."""
    if not isinstance(failure, Ambiguous):
        return []
    columns = draft.guesses[0].columns
    weighted = [
        Answer(
            {**own.settings, "policies": {"exposure": columns["premium"]}},
            action=f"{own.action}, with the premium as the exposure",
        )
        for own in failure.answers
        if "premium" in columns and "exposure" not in columns
    ]
    answers = *weighted, *failure.answers, Answer(action="add a second year to the file")
    message = "One year cannot tell lasting risk from chance. How should the book be priced?"
    # No run asks this, so the manual has it under init, and not among the codes of checks.md.
    return [_unpriced(Finding(code="model", message=message, answers=answers))]


def _unpriced(doubt: Finding) -> Question:
    from credcore.records import PricedAnswer, Question

    answers = [PricedAnswer(advice=own.advice, settings={**own.settings}) for own in doubt.answers]
    return Question(code=doubt.code, message=doubt.message, text=doubt.text, answers=answers)


def _ask(question: Question, draft: Draft) -> None:
    """Put a question on the terminal, and record the answer in the draft."""
    from credcore.cli.questions import show
    from credcore.read.guess import NAME_THE_POLICIES

    answers = {str(number): answer for number, answer in enumerate(question.answers, start=1)}
    if question.answers[-1].total_premium is None:
        terminal.say(f"\nQuestion ({question.code}): {question.message}\n")
        for number, answer in answers.items():
            terminal.say(f"  {number}. {answer.advice[0].upper()}{answer.advice[1:]}")
    else:
        show(question, numbered=True)
    while (number := _typed(f"\nYour answer (1 to {len(answers)}): ")) not in answers:
        terminal.say("Type one of the numbers, or press Ctrl-C to stop.")
    if (answer := answers[number]).settings:
        draft.state(answer.settings)
    elif answer.advice == NAME_THE_POLICIES.action:
        if Path(path := _typed("The path of the policy file: ").strip("'\"")).is_file():
            draft.read_as_claims(path)
        else:
            terminal.say("There is no such file.")
    else:
        raise InputError(f"No config was written. First {answer.advice}, and then run init again.")


def _typed(prompt: str) -> str:
    try:
        print(prompt, end="", flush=True)
        return input().strip()
    except (EOFError, KeyboardInterrupt):
        raise InputError("\nThe question was not answered, so no config was written.") from None


def _unanswered(questions: Sequence[Question], draft: Draft) -> str:
    lines = []
    for question in questions:
        lines += ["", f"Question ({question.code}): {question.message}"]
        for answer in question.answers:
            total = answer.total_premium
            effect = answer.advice if total is None else f"the total premium is {total:,.2f}"
            flags = flags_for(answer.settings, draft.stated, bool(draft.claims))
            lines.append(f"  {flags:<36}  # {effect}" if flags else f"  # {answer.advice}")
    return "\n".join([*lines, "", "Repeat the command with the flags of your answer."]).strip()


def _described(draft: Draft, attempt: Attempt) -> dict[str, Any]:
    found: dict[str, Any] = {"config": draft.config if attempt.text else None}
    found |= {"columns": {}, "covers": {}, "notes": [], "questions": attempt.questions}
    for guess in draft.guesses:
        own = {"columns": guess.columns, "notes": guess.notes}
        found |= {"claims": own} if guess.section == "claims" else own | {"covers": guess.covers}
    return found


def _show(guess: Guess) -> None:
    terminal.say(f"\nIt maps these columns of {guess.name}:\n")
    rows = [[role, " + ".join(guess.columns_of(role))] for role in guess.columns]
    rows += [[f"cover {c}", listed(map(": ".join, own.items()))] for c, own in guess.covers.items()]
    terminal.table(["", ""], rows, indent=2)
    terminal.say("".join(f"\n{note}" for note in dict.fromkeys(guess.notes)))
