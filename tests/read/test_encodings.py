import gzip

import pytest

from credcore.loading.config_file import read_settings
from credcore.read import text
from tests.read.files import read, refusal, warnings

USUAL = ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-32"]


def book(*ids):
    return "contract,year,exposure,claims,amount\n" + "".join(f"{id},2020,1,0,0\n" for id in ids)


@pytest.mark.parametrize("encoding", USUAL)
@pytest.mark.parametrize("name", ["€", "Zoë", "Straße"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_one_accent_in_the_last_line_is_read(csv, monkeypatch, encoding, name, pack):
    monkeypatch.setattr(text, "BLOCK_BYTES", 20_000)
    loaded, reading = read(csv, pack(book(*["A"] * 3_000, name).encode(encoding)), keep_sums=True)
    assert (loaded["contract"][-1], reading.how["encoding"]) == (
        name,
        encoding.removesuffix("-sig"),
    )
    assert [*warnings(reading)] == ["encoding_guessed"] * (encoding == "cp1252")


@pytest.mark.parametrize("encoding", USUAL)
@pytest.mark.parametrize("title", ["€ in thousands", "© Müller", "«Été»", "*** £ ***", "°"])
def test_a_file_may_start_with_a_symbol(csv, encoding, title):
    loaded, _ = read(csv, f"{title}\n{book('Zoë')}".encode(encoding))
    assert loaded["contract"].item() == "Zoë"


@pytest.mark.parametrize("encoding", ["cp1250", "utf-16-le", "utf-16-be"])
def test_a_stated_encoding_is_not_questioned(csv, encoding):
    loaded, reading = read(csv, book("Łódź").encode(encoding), encoding=encoding)
    assert (loaded["contract"].item(), reading.warnings) == ("Łódź", [])


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
def test_utf16_without_a_mark_needs_the_key(csv, encoding):
    assert "set encoding" in refusal(csv, book("Zoë").encode(encoding))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_file_that_is_longer_than_the_sample_is_read(csv, monkeypatch, encoding):
    for size in range(200, 220):
        monkeypatch.setattr(text, "SAMPLE_BYTES", size)
        assert (
            text.TextFile(write(csv, book(*["東京"] * 20), encoding), "", None).encoding == encoding
        )


def write(path, content, encoding):
    path.write_bytes(content.encode(encoding))
    return path


def test_bytes_that_do_not_fit_the_encoding_are_refused(csv, monkeypatch):
    monkeypatch.setattr(text, "SAMPLE_BYTES", 60)
    message = refusal(csv, book("Zoë", "A", "B").encode() + "Zoë,2021,1,0,0".encode("cp1252"))
    assert all(word in message for word in ("book.csv", "utf-8", "set encoding"))


@pytest.mark.parametrize("encoding", USUAL)
def test_a_config_is_decoded_in_the_same_way(tmp_path, encoding):
    config = write(tmp_path / "c.toml", 'encoding = "cp1252"\r\namount = "Schäden"\r\n', encoding)
    assert read_settings(config) == {"encoding": "cp1252", "amount": "Schäden"}
