import gzip

import charset_normalizer
import pytest

from credcore import InputError
from credcore.read import text
from tests.read.files import read


def book(*ids):
    return "contract,year,exposure,claims,amount\n" + "".join(f"{id},2020,1,0,0\n" for id in ids)


@pytest.fixture
def samples(monkeypatch):
    """The bytes that charset-normalizer is asked about."""
    seen, real = [], charset_normalizer.from_bytes
    monkeypatch.setattr(
        charset_normalizer, "from_bytes", lambda b, **o: seen.append(b) or real(b, **o)
    )
    return seen


@pytest.mark.parametrize(
    "encoding", ["utf-8", "cp1252", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
@pytest.mark.parametrize("name", ["€", "Zoë", "Straße"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_one_accent_in_the_last_line_is_read_after_one_small_question(
    tmp_path, monkeypatch, samples, encoding, name, pack
):
    monkeypatch.setattr(text, "BLOCK_BYTES", 100_000)
    loaded, reading = read(
        tmp_path / "book.csv", pack(book(*["A"] * 45_000, name).encode(encoding))
    )
    assert (loaded["contract"][-1], reading.how["encoding"]) == (name, encoding)
    assert len(samples) == 1
    assert len(samples[0]) < 100


def test_a_stated_encoding_is_not_questioned(tmp_path, samples):
    loaded, reading = read(tmp_path / "book.csv", book("Łódź").encode("cp1250"), "cp1250")
    assert (loaded["contract"].item(), samples, reading.warnings) == ("Łódź", [], [])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_byte_order_mark_outranks_the_stated_encoding(tmp_path, encoding):
    loaded, _ = read(tmp_path / "book.csv", book("Łódź").encode(encoding), "cp1250")
    assert loaded["contract"].item() == "Łódź"


def test_a_file_in_two_encodings_is_refused(tmp_path):
    with pytest.raises(InputError, match='not valid utf-8 after "Zo"'):
        read(tmp_path / "book.csv", book("Zoë").encode() + "Zoë,2021,1,0,0".encode("cp1252"))
