import codecs

import pytest

from fcn_fem.errors import InputError
from fcn_fem.text import decode, read_text

pytestmark = pytest.mark.serial
TEXT = "# côté – 5 €\nalpha = 0.5\n"


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings_and_line_ends(encoding, line_end):
    assert decode(TEXT.replace("\n", line_end).encode(encoding)) == TEXT


@pytest.mark.parametrize(
    ("data", "text"),
    [
        (b"", ""),
        (codecs.BOM_UTF16_BE + b"\0a", "a"),
        ("e\u0301".encode(), "\u00e9"),
        (b"\x81\xb5m", "\x81µm"),
        (b"# caf\xe9\nname = caf\xc3\xa9\n", "# café\nname = café\n"),
    ],
)
def test_odd_input(data, text):
    assert decode(data) == text


def test_read_text_names_the_file_and_the_cause(tmp_path):
    (tmp_path / "mon cas é.toml").write_text(TEXT, encoding="utf-16")
    assert read_text(tmp_path / "mon cas é.toml", "case file") == TEXT
    (tmp_path / "image").write_bytes(b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR")
    for name, cause in {"absent": "does not exist", "": "is a folder", "image": "binary"}.items():
        with pytest.raises(InputError, match=f"case file '.*{name}' .*{cause}"):
            read_text(tmp_path / name, "case file")
