"""Text as editors and shells really save it."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from irsjax.files.text import read_table, read_text


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings(tmp_path, encoding, mark, newline):
    path = tmp_path / "table"
    for text in ('# δ\na = "é"\n', '{\n"a": "é"}\n'):
        path.write_bytes((mark + text.replace("\n", newline)).encode(encoding))
        assert read_text(path, 1000) == text
        assert read_table(path, 1000) == {"a": "é"}


@pytest.mark.parametrize("encoding", ["cp1252", "gbk", "shift_jis"])
def test_legacy_code_page_in_a_comment(tmp_path, encoding):
    (tmp_path / "a.toml").write_bytes("# 30°\na = 1 # ±\nb = 2".encode(encoding))
    assert read_table(tmp_path / "a.toml", 100) == {"a": 1, "b": 2}


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.toml", b"a = 1\nb = = 2\n", "TOML.*line 2"),
        ("a.toml", b"a = 1\nb = [2,\n", "TOML.*line 2"),
        ("a.JSON", b'{\n"a": }', "JSON.*line 2"),
        ("a.json", b"", "empty"),
        ("a.json", b'{"a": {"b": 1, "b": 2}}', "'b' appears twice"),
        ("a", b"[1, 2]", "one JSON object"),
        ("a.json", b'{"a":' + b"[" * 40 + b"]" * 40 + b"}", "nested"),
        ("a.json", b'{"a":' + b"[" * 4500 + b"]" * 4500 + b"}", "nested"),
        ("a.toml", b"a = " + b"[" * 9000, "nested"),
        ("a.json", b'{"a": ' + b"1" * 5000 + b"}", "digits"),
        ("a.toml", b"PK\x03\x04\0\0", "not text"),
        ("a.toml", b"\xff\xfea\0b", "damaged"),
        ("a.toml", b"#" * 10_001, "10,000 bytes"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_refusals(tmp_path, name, content, cause):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ValueError, match=cause) as caught:
        read_table(tmp_path / name, 10_000)
    assert name in str(caught.value) and "\n" not in str(caught.value)


def test_unreadable_paths(tmp_path):
    for path in (tmp_path, tmp_path / "two\nlines", "", "a\0b"):
        with pytest.raises(ValueError, match=r"\Acannot read .*\Z"):
            read_text(path, 10)


@settings(derandomize=True, deadline=None)
@given(st.binary(max_size=20) | st.text('[]{}"a=.:,1\n\\', max_size=20).map(str.encode))
def test_any_bytes_give_a_table_or_one_line(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "any-text"
    path.write_bytes(content)
    try:
        assert isinstance(read_table(path, 100), dict)
    except ValueError as error:
        assert "any-text" in str(error) and "\n" not in str(error)
