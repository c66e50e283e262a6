"""What a real webhook hears, and what `credcore check` finds."""

import json
from base64 import b64encode
from datetime import date

import pytest
import requests
from markdown_it import MarkdownIt
from pydantic import SecretStr

from credcore.remote.notify import send
from tests.folder import finish, simulated_files
from tests.server import free_port
from tests.webhook import TOKEN

ALL = ["failed", "held-back", "draft", "published"]


def test_by_default_all_but_a_publication_is_told(book, webhook):
    notify = {"urls": [webhook.url]}
    book.configure(notify=notify).text("reprice")
    book.text("reprice", "--draft")
    book.text("rerun", "run-0001")
    book.configure(notify=notify, premium={"expenses": 0.5}, publish={"max_total_change": 0.1})
    assert book.run("reprice").code == 3
    book.write("contract,year\n").refusal()
    book.text("runs")
    assert webhook.titles == [
        "run-0002 of default is a draft, and awaits approval",
        "run-0004 of default is held back",
        "run-0005 of default failed",
    ]
    draft, held, failed = (message["message"] for message in webhook.heard)
    assert f"{book.premiums().filter('in_force')['premium'].sum():,.2f}" in draft
    assert "max_total_change" in held
    assert "credcore publish run-0004" in held
    assert 'has no column "exposure"' in failed


def test_decisions_are_told_with_their_note(book, webhook, monkeypatch):
    monkeypatch.setenv("HOOK", webhook.url)
    book.configure(notify={"urls": "${HOOK}", "on": "published"}).text("reprice")
    book.text("publish", "1", "--withdraw", "--note", "Wrong ledger")
    assert webhook.titles == [
        "run-0001 of default is published",
        "run-0001 of default is withdrawn",
    ]
    assert "Wrong ledger" in webhook.heard[1]["message"]


def test_a_mistake_in_the_config_is_told_too(book, webhook):
    book.configure(notify={"urls": [webhook.url]}, premium={"expences": 0.1}).refusal()
    (message,) = webhook.heard
    assert "expences" in message["message"]


def test_a_failed_delivery_is_told(book, webhook):
    nowhere = {"url": "sqlite:///no/folder.db", "table": "bills"}
    assert book.configure(notify={"urls": [webhook.url]}, publish=nowhere).run("reprice").code == 1
    assert book.run("publish", "1").code == 1
    assert [title.partition(" is ")[2] for title in webhook.titles] == [
        "published, but then failed",
        "published, but not delivered",
    ]


@pytest.mark.parametrize("fault", ["down", "refuses", "unknown", "unset"])
def test_a_failed_alert_is_a_warning_and_the_others_are_sent(book, webhook, fault):
    webhook.status = 500 if fault == "refuses" else 200
    urls = {
        "down": [f"json://127.0.0.1:{free_port()}/{TOKEN}"],
        "refuses": [],
        "unknown": [f"http://127.0.0.1:{free_port()}/{TOKEN}"],
        "unset": ["${NOT_SET}"],
    }
    result = book.configure(notify={"urls": [*urls[fault], webhook.url], "on": ALL}).run("reprice")
    assert result.code == 0
    assert webhook.titles == ["run-0001 of default is published"]
    assert "[notify] URL 1" in book.warnings()["alert_failed"]
    assert TOKEN not in result.out + result.err + book.warnings()["alert_failed"]


@pytest.mark.parametrize("token", ["token=abc", "-token=abc", "token=${HOOK_TOKEN}"])
def test_a_webhook_gets_its_own_options_and_none_of_apprises(webhook, monkeypatch, token):
    monkeypatch.setenv("HOOK_TOKEN", "abc")
    assert send([SecretStr(f"{webhook.url}?api-version=2&{token}&rto=9")], "title", "body") == []
    assert webhook.options == {"api-version": "2", "token": "abc"}


@pytest.mark.parametrize("secret", ["ab%41c", "50%", "a&b=c#d+e/f@g%2541"])
def test_a_variable_reaches_a_webhook_as_it_is(webhook, monkeypatch, secret):
    monkeypatch.setenv("PW", secret)
    basic = f"Basic {b64encode(f'me:{secret}'.encode()).decode()}"
    for url, authorization in [
        (f"{webhook.url}?user=me&pass=${{PW}}&key=${{PW}}", basic),
        (f"{webhook.url}?key=${{PW}}".replace("//", "//me:${PW}@"), basic),
        (f"{webhook.url}?+Authorization=Bearer%20${{PW}}&-key=${{PW}}", f"Bearer {secret}"),
    ]:
        assert send([SecretStr(url)], "title", "body") == []
        assert (webhook.headers["Authorization"], webhook.options) == (
            authorization,
            {"key": secret},
        )


def test_teams_gets_a_command_that_can_be_copied_and_no_markup(book, webhook, monkeypatch):
    # Teams is reached only by https, so its request is sent on to the webhook by plain http.
    post = requests.post
    monkeypatch.setattr(
        requests, "post", lambda url, **k: post(url.replace("https:", "http:"), **k)
    )
    teams = {"urls": [f"workflows://127.0.0.1:{webhook.server_port}/{TOKEN}/signature"]}
    book.configure(portfolio="[a](b) *c* _d_ <i>", notify=teams).reprice()
    limit = {"max_total_change": 0.1}
    book.configure(
        portfolio="[a](b) *c* _d_ <i>", notify=teams, publish=limit, premium={"expenses": 0.5}
    )
    assert book.run("reprice").code == 3
    text = webhook.heard[0]["attachments"][0]["content"]["body"][-1]["text"]
    assert text.endswith("credcore publish run-0002")
    assert "max_total_change" in text
    shown = MarkdownIt().render(text)
    assert "[a](b) *c* _d_ &lt;i&gt;" in shown


def test_a_run_that_died_is_told_once_by_the_next_command(book, webhook):
    process = book.configure(notify={"urls": [webhook.url]}).start("reprice")
    next(line for line in process.stderr if "store-loads" in line)
    process.kill()
    finish(process)
    assert webhook.heard == []
    book.text("runs")
    book.text("reprice")
    assert webhook.titles == ["run-0001 of default failed"]


def statuses(book, *arguments):
    result = book.run("check", "--json", *arguments)
    return result.code, {
        trial["check"]: trial["status"] for trial in json.loads(result.out)["checks"]
    }


def test_a_check_changes_nothing_and_finds_each_fault(folder, postgres, webhook, monkeypatch):
    year = date.today().year
    postgres.write(simulated_files(years=range(year - 3, year + 2))[0], "motor")
    folder.configure(
        {"path": None, "url": postgres.url(), "table": "motor"},
        publish={"url": postgres.url(), "table": "bills"},
        notify={"urls": [webhook.url]},
        schedule={"cron": "0 6 1 11 *"},
    )
    well = dict.fromkeys(["sources", "freshness", "prices", "table", "alerts"], "ok")
    assert statuses(folder) == (0, well)
    assert (webhook.heard, folder.warehouse.exists()) == ([], False)
    assert postgres.sql("select to_regclass('bills')") == [(None,)]
    assert statuses(folder, "--notify") == (0, well)
    assert webhook.titles == ["a test for default"]

    folder.reprice()
    before, well["schedule"] = (folder.warehouse.read_bytes(), postgres.sql("table bills")), "ok"
    postgres.sql(f"delete from motor where year > {year - 3}")
    assert statuses(folder) == (2, well | {"freshness": "failed", "prices": "failed"})
    assert (folder.warehouse.read_bytes(), postgres.sql("table bills")) == before

    monkeypatch.setenv("DB_PASSWORD", "changed")
    webhook.status = 404
    failed = dict.fromkeys(["sources", "table", "alerts"], "failed")
    assert statuses(folder, "--notify") == (2, failed | {"schedule": "ok"})


def test_a_check_finds_a_right_that_was_taken_away(book, postgres):
    book.configure(publish={"url": postgres.url(), "table": "bills"}).reprice()
    clerk = f"clerk_{postgres.name}"
    postgres.sql(f"create user {clerk} password 'cl3rk'; grant select, delete on bills to {clerk}")
    book.configure(publish={"url": postgres.url("cl3rk", clerk), "table": "bills"})
    assert "permission denied for table bills" in book.refusal("check")
    postgres.sql(f"grant insert on bills to {clerk}")
    assert statuses(book)[0] == 0
