import os
import signal

from agents.ai_run.checks import follow_up, run_check


def test_a_check_streams_both_outputs_and_its_status_decides(tmp_path, capfd):
    failed = run_check("pwd; echo oops >&2; exit 3", str(tmp_path), 2)
    assert (failed.passed, failed.rounds, failed.output) == (False, 2, f"{tmp_path}\noops\n")
    assert capfd.readouterr().out == failed.output
    assert failed.command in follow_up(failed)
    assert f"{tmp_path}\noops" in follow_up(failed)
    assert run_check("cat", str(tmp_path), 1).passed
    assert not run_check("exec >&- 2>&-; kill -9 $$", str(tmp_path), 1).passed


def test_only_the_end_of_a_long_output_is_kept(tmp_path, capfd):
    result = run_check(r"seq 200000; printf '\0\377end'", str(tmp_path), 1)
    assert len(result.output) < 17_000
    assert result.output.endswith("200000\n\ufffd\ufffdend")
    assert "left out" in result.output
    assert capfd.readouterr().out.count("\n") == 200_001


def test_a_background_process_does_not_hold_up_the_check(tmp_path):
    result = run_check("sleep 1000 & echo $!", str(tmp_path), 1)
    os.kill(int(result.output), signal.SIGKILL)
    assert result.passed


def test_a_check_whose_folder_is_gone_fails(tmp_path):
    result = run_check("true", str(tmp_path / "gone"), 1)
    assert not result.passed
    assert "could not start" in result.output
