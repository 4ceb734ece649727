from hypothesis import given
from hypothesis import strategies as st

from orchestrator.operations.common import log_files


@given(text=st.text("a\né"), lines=st.integers(1, 6), chunk=st.integers(1, 9))
def test_a_tail_is_the_last_lines_wherever_the_chunks_fall(
    tmp_path, monkeypatch, text, lines, chunk
):
    monkeypatch.setattr(log_files, "CHUNK", chunk)
    (path := tmp_path / "log").write_bytes(data := text.encode())
    expected = b"".join(data.splitlines(keepends=True)[-lines:])
    assert data[log_files.tail_offset(str(path), lines) :] == expected


@given(text=st.text("aé😀"), limit=st.integers(4, 9))
def test_slices_never_cut_a_character(tmp_path, text, limit):
    (path := tmp_path / "log").write_bytes(text.encode())
    read, offset = "", 0
    while (piece := log_files.read_slice(str(path), offset, limit)).text:
        read, offset = read + piece.text, piece.next_offset
    assert read == text
