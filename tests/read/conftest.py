import pytest


@pytest.fixture
def csv(tmp_path):
    return tmp_path / "book.csv"


@pytest.fixture
def xlsx(tmp_path):
    return tmp_path / "book.xlsx"
