from tests.folder import wait_for
from tests.test_docs import blocks


def test_the_manuals_own_flow_of_tasks_gives_the_premiums_of_a_reprice(server, book):
    expected = book.reprice()
    (script,) = (text for _, text in blocks("operations") if "tasks.open_run" in text)
    assert book.python(f"{script}\nprint(draft())", env=server.env).split() == ["run-0002"]
    assert book.premiums("run-0002").equals(expected)


HALF_DELIVERED = """
from prefect import flow
from credcore import tasks
from credcore.loading import sources

stamps, real = [[(0, 0)]], sources.stamps  # At first the file seems to change while it is read.
sources.stamps = lambda path: stamps.pop() if stamps else real(path)

@flow
def read(config):
    state = tasks.read_files(tasks.Project.open(config), return_state=True)
    print(state.name, state.state_details.task_run_id)

read("credcore.toml")
read("bad.toml")
"""


def test_a_file_still_being_written_is_read_again_and_a_bad_one_is_not(server, book):
    book.write(book.config.read_text().replace("policies.csv", "claims.csv"), "bad.toml")
    ended = [line.split() for line in book.python(HALF_DELIVERED, env=server.env).splitlines()]

    def tries(task_run):
        found = wait_for(lambda: server.ask("task_runs/filter", ended_with(task_run)), 30)
        return found[0]["run_count"]

    assert [(state, tries(task_run)) for state, task_run in ended] == [
        ("Completed", 2),
        ("Failed", 1),
    ]


def ended_with(task_run):
    final = {"type": {"any_": ["COMPLETED", "FAILED"]}}
    return {"task_runs": {"id": {"any_": [task_run]}, "state": final}}
