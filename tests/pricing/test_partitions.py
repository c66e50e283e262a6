import pytest
from polars.testing import assert_frame_equal

from tests.steps import priced

LEVELS = ["region", "sector"]


@pytest.mark.parametrize(
    ("model", "tolerance"),
    [
        ({"name": "buhlmann-straub", "target": "frequency-severity"}, 1e-10),
        ({"name": "hierarchical-semilinear", "levels": LEVELS}, 1e-10),
        ({"name": "regression"}, 1e-10),
        ({"name": "semilinear", "functions": ["identity", "claim:cap:900"]}, 1e-10),
        ({"name": "optimal-semilinear"}, 1e-6),
        (
            {
                "name": "auto",
                "candidates": ["buhlmann-straub", "poisson-mixture"],
                "target": "frequency",
            },
            1e-6,
        ),
    ],
    ids=lambda value: value["name"] if isinstance(value, dict) else "",
)
def test_partitions_give_the_premiums_of_the_whole_book(
    policies, claims, tmp_path, model, tolerance
):
    settings = {"claims": claims, "experience": {"cap": 3000}, "model": model}
    settings["prior"] = {"factors": ["region"], "log": ["size"]}
    split = priced(policies, **settings, compute={"partitions": 3}, scratch=tmp_path)
    tables = (found.table.drop("rounding") for found in (split, priced(policies, **settings)))
    assert_frame_equal(*tables, rel_tol=tolerance, abs_tol=0)
    assert not any(tmp_path.iterdir())


def test_auto_says_what_it_does_without_in_partitions(policies, tmp_path):
    found = priced(policies, model={"name": "auto"}, compute={"partitions": 2}, scratch=tmp_path)
    assert "cannot be split" in found.warnings["candidate_left_out"]
