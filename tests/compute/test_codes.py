import numpy as np
import polars as pl
import pytest

from credcore.compute.codes import Codebook, Ids


@pytest.mark.parametrize("bad_seeds", [0, 2])
def test_equal_ids_and_only_those_share_a_code_even_where_hashes_collide(monkeypatch, bad_seeds):
    real = pl.Series.hash
    monkeypatch.setattr(
        pl.Series, "hash", lambda s, seed: real(s, seed) * (2**61 if seed < bad_seeds else 1)
    )
    ids = np.random.default_rng(0).integers(80, size=500).astype(str)
    book = Codebook(pl.DataFrame({"id": ["79"]}))
    codes = [book.codes(batch) for batch in pl.DataFrame({"id": ids}).iter_slices(70)]
    assert book.values["id"].to_list() == list(dict.fromkeys(["79", *ids]))
    assert book.values["id"][np.concatenate(codes)].to_list() == ids.tolist()


@pytest.mark.parametrize("odd", ["5", "0", "07", "+7", "-7", "7 A", "", str(10**17), str(2**63)])
def test_policy_numbers_have_the_codes_of_their_texts(monkeypatch, odd):
    monkeypatch.setattr("credcore.compute.codes._BLOCK", 20)
    rng = np.random.default_rng(0)
    ranges = [(500, 600), (0, 550), (550, 1_200), (0, 20), (10**9, 10**9 + 9), (0, 1_300)]
    batches = [[*rng.integers(*ends, 100).astype(str)] for ends in ranges]
    batches[3][50] = odd
    found = Ids("contract")
    codes = np.concatenate([found.of(pl.Series("contract", batch)) for batch in batches])
    assert found.values["contract"][codes].to_list() == np.concatenate(batches).tolist()
    assert found.values["contract"].is_unique().all()
