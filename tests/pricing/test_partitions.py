import pytest
from polars.testing import assert_frame_equal

from tests.folder import CLAIMS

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
def test_partitions_give_the_premiums_of_the_whole_book(book, model, tolerance):
    settings = {"claims": CLAIMS, "experience": {"cap": 3000}, "model": model}
    settings["prior"] = {"factors": ["region"], "log": ["size"]}
    whole = book.configure(**settings).reprice()
    split = book.configure(**settings, compute={"partitions": 3}).reprice()
    assert_frame_equal(split, whole, rel_tol=tolerance, abs_tol=0)


def test_empty_partitions_do_no_harm(book, policies):
    whole = book.write(policies.head(12)).reprice()
    assert_frame_equal(book.configure(compute={"partitions": 7}).reprice(), whole, rel_tol=1e-10)


def test_a_model_that_cannot_be_split_says_so_before_it_starts(book):
    book.configure(model={"name": "kalman"}, compute={"scheduler": "local"})
    assert "cannot be split" in book.refusal()
    assert not book.warehouse.exists()
