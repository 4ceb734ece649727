import os
import signal
import sys

from hypothesis import given
from hypothesis import strategies as st

from protocol.ansi import Cleaner, clean
from tests.support.orch import gate, is_running, wait_for
from tests.support.specs import holding, job, sweep

ASKS = """
import os, time, tty
tty.setraw(0)
os.write(1, b"\\x1b[")
time.sleep(0.05)
os.write(1, b"6n")
print("answer", os.read(0, 99)[1:].decode())
"""


def test_the_child_has_a_controlling_terminal_with_a_size(orch):
    command = "test -t 0 -a -t 1 -a -t 2 && stty size < /dev/tty && echo $TERM >&2; exit 7"
    assert orch("exec", "--pty", "--", command, code=7).stdout == "40 120\nxterm-256color\n"


def test_all_output_is_kept_of_programs_that_print_and_exit_at_once(orch):
    jobs = orch.run([sweep("quick", 30, "seq 3000; printf end", pty=True)], "-j", 4)
    expected = "".join(f"{n}\r\n" for n in range(1, 3001)).encode() + b"end"
    assert {(orch.folder / one["stdout"]).read_bytes() for one in jobs.values()} == {expected}


def test_a_question_about_the_cursor_is_answered_even_if_it_comes_in_two(orch):
    assert "answer [1;1R" in orch("exec", "--pty", "--", sys.executable, "-c", ASKS).stdout


def test_reading_a_line_gives_the_end_of_the_file(orch):
    assert orch("exec", "--pty", "--", "cat; read line; echo $?").stdout == "1\n"


def test_an_idle_timeout_ends_what_never_exits_and_keeps_its_output(orch):
    command = "for i in 1 2 3 4; do echo $i; sleep 0.3; done; sleep 60"
    jobs = [job(f"pty_{pty}", command, pty=pty, idle_timeout_secs=1) for pty in (True, False)]
    for name, ended in orch.run(jobs, code=1).items():
        assert (ended["cause"], ended["note"]) == ("timeout", "timed out: no output for 1s")
        assert orch("logs", name).stdout == "1\n2\n3\n4\n"


def test_a_flood_and_a_child_that_holds_the_terminal_delay_no_end(orch):
    held = job("held", "trap '' HUP; sleep 60 & echo $! > child", pty=True)
    jobs = orch.run([job("flood", "yes", pty=True, timeout_secs=0.3), held], code=1)
    assert (jobs["flood"]["cause"], jobs["held"]["status"]) == ("timeout", "completed")
    assert is_running(orch.read("child"))


def test_output_is_there_raw_and_clean(orch):
    orch("exec", "--pty", "--", r"printf '\e[31mred\e[0m\n10%%\r\e[K100%%\n'")
    assert orch("logs", 1).stdout == "red\n100%\n"
    raw = orch("logs", 1, "--raw", encoding=None).stdout
    assert raw == b"\x1b[31mred\x1b[0m\r\n10%\r\x1b[K100%\r\n"


def test_a_run_goes_on_through_the_death_of_its_supervisor(orch):
    command = f"echo before; {gate('go')}; seq 50000; touch done; exit 42"
    orch("exec", "--pty", "--detach", "--", command)
    shell = orch.reach("go")
    os.kill(orch.supervisor(), signal.SIGKILL)
    orch.touch("go")
    wait_for(lambda: not is_running(shell))
    orch("wait", 1, code=1)
    run = orch.json("show", 1)
    assert (run["exit_code"], run["attempt_id"]) == (42, 1)
    assert orch("logs", 1).stdout.split() == ["before", *map(str, range(1, 50001))]


def test_heartbeats_give_a_time_series_of_cpu_memory_and_output(orch):
    spin = "print(1, flush=True); [0 for _ in iter(lambda: time.process_time() < 0.8, False)]"
    monitor = {"enabled": True, "granularity": "time_series", "sample_interval_seconds": 0.1}
    orch.run([job("a", holding(60, spin))], resource_monitor=monitor)
    samples = orch.json("samples", "a")
    assert len(samples) >= 3
    assert max(one["memory_bytes"] for one in samples) > 60 << 20
    assert samples[-1]["stdout_offset"] == 2
    assert 0.2 < samples[-1]["cpu_secs"] < 1.5 and max(one["cpu_percent"] for one in samples) > 0


@given(st.lists(st.sampled_from(["a", "é", "\n", "\r", "\b", "\x1b[1", "m", "\x1b]0;t", "\a"])))
def test_cleaning_does_not_depend_on_where_the_stream_is_cut(pieces):
    cleaner = Cleaner()
    streamed = "".join(map(cleaner.feed, pieces)) + cleaner.feed("", is_last=True)
    assert streamed == clean("".join(pieces))
    assert streamed.replace("\n", "").isprintable()
