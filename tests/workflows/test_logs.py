import re
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from orchestrator import log_files
from orchestrator.worker.logs import Logs
from tests.support.orch import gate, wait_for
from tests.support.specs import job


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


def test_reopening_stderr_by_its_path_loses_nothing(orch):
    orch.run([job("a", "echo first >&2; echo second >/dev/stderr; echo third | tee /dev/fd/2")])
    assert orch("logs", "a", "--stderr").stdout == "first\nsecond\nthird\n"


def test_a_service_that_a_job_leaves_behind_can_still_write_to_a_piped_log(orch):
    found = orch.run([job("a", f"({gate('go')}; echo late) &", max_log_size="1m")])
    orch.touch("go")
    wait_for(lambda: Path(found["a"]["stdout"]).read_text() == "late\n")


def test_another_home_folder_never_overwrites_a_log(orch):
    orch.write([job("a", "echo $WHO")])
    for who in ("first", "second"):
        orch("--home", orch.home / who, "run", "workflow.json", env=orch.env | {"WHO": who})
    for who in ("first", "second"):
        assert orch("--home", orch.home / who, "logs", "a").stdout == f"{who}\n"


def test_a_worker_that_finds_its_logs_taken_uses_other_names(tmp_path):
    (tmp_path / "j.e").write_text("theirs")
    paths = {"stdout": f"{tmp_path}/j.o", "stderr": f"{tmp_path}/j.e"}
    launch = SimpleNamespace(**paths, max_log_size=None, variables={})
    logs = Logs(launch)
    logs.create()
    logs.close()
    assert logs.is_renamed and launch.stderr == f"{tmp_path}/j.2.e"
    assert {p.name: p.read_text() for p in tmp_path.iterdir()} == {
        "j.e": "theirs",
        "j.2.o": "",
        "j.2.e": "",
    }


@pytest.mark.parametrize("keys", [{}, {"pty": True}, {"stdio": "combined"}])
def test_a_log_over_its_limit_keeps_its_start_and_its_end(orch, keys):
    found = orch.run([job("a", "seq 500000", **keys)], max_log_size="100k")
    log = Path(found["a"]["stdout"]).read_bytes()
    head, left_out, tail = re.split(rb"\n\[orch: ([\d,]+) bytes are left out.*\n", log)
    whole = b"".join(b"%d%s\n" % (n, b"\r" * ("pty" in keys)) for n in range(1, 500_001))
    assert len(log) <= 100 << 10 and whole.startswith(head) and whole.endswith(tail)
    assert len(head) + int(left_out.replace(b",", b"")) + len(tail) == len(whole)


def test_only_logs_in_the_home_folder_have_a_limit_by_default(rounds):
    rounds.submit([job("a"), job("unlimited", max_log_size=0)])
    rounds.submit([job("outside")])
    rounds.db.execute("UPDATE workflows SET output_dir = '/home/output' WHERE id = 1")
    rounds.step()
    limits = {name: launch.max_log_size for name, launch in rounds.running.items()}
    assert limits == {"a": 100 << 20, "unlimited": None, "outside": None}


def test_logs_points_to_stderr_when_only_that_has_anything(orch):
    orch.run([job("quiet", "echo oops >&2"), job("both", "echo a; echo b >&2")])
    assert "orch logs 1 --stderr" in orch("logs", "quiet").stderr
    assert orch("logs", "both").stderr == ""
