import numpy as np
import polars as pl
import pytest

from credcore.compute.codes import Codebook, Ids, compacted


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


RANGES = [(500, 600), (0, 550), (550, 1_200), (0, 20), (10**9, 10**9 + 9), (0, 1_300)]
FORMS = ["{}", "{:04}", "P{}", "P-{:03}", "2019/é{:05}"]
ODD = ["5", "0", "07", "007", "+7", "+07", "-0", "-007", "7 A", "007 ", "", str(10**17), str(2**63)]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("batch", [0, 3])
def test_policy_numbers_have_the_codes_of_their_texts(monkeypatch, form, batch):
    monkeypatch.setattr("credcore.compute.codes._MANY", 20)
    rng, prefix = np.random.default_rng(0), form.partition("{")[0]
    for odd in [*ODD, *(prefix + own for own in ODD), "Q007", None]:
        batches = [[*map(form.format, rng.integers(*ends, 100))] for ends in RANGES]
        batches[batch][50] = odd
        found, given = Ids("contract"), [pl.Series("contract", own) for own in batches]
        codes = [found.of(compacted(ids) if n % 2 else ids) for n, ids in enumerate(given)]
        texts = found.values["contract"]
        assert texts[np.concatenate(codes)].equals(pl.concat(given).fill_null(""))
        assert texts.is_unique().all()


@pytest.mark.parametrize("form", FORMS)
def test_numbered_ids_need_no_hashes(monkeypatch, form):
    monkeypatch.delattr(Codebook, "codes")
    ids = pl.Series("contract", [form.format(n % 1_500) for n in range(7, 4_000)])
    found = Ids("contract")
    codes = found.of(ids)
    assert found.values["contract"][codes].equals(ids)


@pytest.mark.parametrize("form", FORMS[:4])
def test_stored_keys_follow_the_order_of_the_ids(folder, monkeypatch, form):
    monkeypatch.setattr("credcore.compute.codes._MANY", 20)
    monkeypatch.setattr("credcore.read.text.BLOCK_BYTES", 1_000)
    monkeypatch.setattr("credcore.loading.keys.ROWS_AT_LEAST", 50)
    ids = [*map(form.format, np.random.default_rng(0).permutation(600) + 1)]
    ids[300:300] = ["007", "+7", "", "7 A"]
    rows = [f"{name},2022,1,{n % 3},{n % 3 * n}" for n, name in enumerate(ids)]
    folder.write("\n".join(["contract,year,exposure,claims,amount", *rows])).configure()
    folder.json("ingest")
    stored = folder.sql("select contract from _store.contracts order by contract_key")["contract"]
    assert stored.to_list() == sorted({*ids} - {""})
    amounts = dict(folder.sql("select contract, amount from panel").rows())
    assert amounts == {name: n % 3 * n for n, name in enumerate(ids) if name}
