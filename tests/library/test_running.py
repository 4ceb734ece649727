"""Python functions as durable jobs."""

import signal

import pytest

from tests.support.agents import configure
from tests.support.orch import gate, is_running, wait_for

SAME = """
@orch.task
def same(value=None, **more):
    return [value, more] if more else value
"""
COUNTED = f"""
@orch.task
def square(n):
    if n == 30:
        os.system("{gate("go")}")
    with open("ran", "a") as log:
        print(n, file=log)
    return n * n
"""
SUMMED = "print(sum(orch.run(square.map(range(60)), key='k', jobs=2)))"


def test_values_come_back_as_they_were(script, orch):
    definitions = (
        SAME
        + """
import dataclasses, datetime

@dataclasses.dataclass
class Point:
    x: float
"""
    )
    main = """
    values = [
        None, True, -1, 10**30, 1.5, float("inf"), "é\\0", "\\udc80", b"\\xff", (1, [2]), {1, 2},
        {1: "a"}, {"$orch": "tuple"}, "${results.same} {item}", "${\\u2060results.same}",
        Point(1), [Point(2), 3], datetime.date(2026, 1, 5), "x" * 9_000_000,
    ]
    first = [same(one) for one in values]
    again = same(tuple(first[:-1]))
    found = orch.run({"each": first, "mapped": same.map(values[:-1]), "again": again})
    assert found == {"each": values, "mapped": values[:-1], "again": tuple(values[:-1])}
    assert orch.run(same(1, key={"deep": [same(2)]})) == [1, {"key": {"deep": [2]}}]
    assert orch.run(same.map(same([Point(1), 2]))) == [Point(1), 2]
    assert orch.run(same.map([same(1), 2])) == [1, 2] and orch.run(same.map([])) == []
    assert same.fn(3) == 3
    """
    script(definitions, main)
    assert orch.json("result", "same#16", "-w", 1)["type"] == "__mp_main__.Point"


def test_a_task_that_returns_jobs_continues_with_them(script):
    definitions = """
    @orch.task
    def add(a, b):
        return a + b

    @orch.task
    def fib(n):
        return n if n < 2 else add(fib(n - 1), fib(n - 2))

    @orch.task
    async def down(n):
        return down(n - 1) if n else {"at": (add(0, 0), "bottom")}
    """
    shown = script(definitions, "print(orch.run([fib.map([1, 7]), down(1100)], jobs=2))")
    assert shown == "[[1, 13], {'at': (0, 'bottom')}]\n"


def test_functions_share_processes_and_have_logs_of_their_own(script, orch):
    definitions = """
    @orch.task
    def speak(n):
        print("out", n)
        os.system(f"echo err {n} $ORCH_JOB_NAME >&2")
        return os.getpid()
    """
    pids = script(definitions, "print(*set(orch.run(speak.map(range(40)), jobs=2)))").split()
    assert len(pids) <= 2 and orch.jobs()["speak.7"]["kind"] == "python"
    assert orch("logs", "speak.7").stdout == "out 7\n"
    assert orch("logs", "speak.7", "--stderr").stdout == "err 7 speak.7\n"
    wait_for(lambda: not any(map(is_running, pids)))


def test_commands_agents_and_prompts_join_the_graph(script, orch):
    configure(orch)
    orch("profile", "add", "echo", "--command", 'echo "<$PROMPT>"', "--no-pty")
    main = """
    word = same("it's $(touch ran)")
    said = orch.shell(["printf", "%s|%s", word, "${results.same}"])
    lines = orch.shell('seq 2; echo "$A"', result="lines", env={"A": word}, after=[said])
    answer = orch.call("a", "do", {"data": [word]})
    print(*orch.run([said, lines, answer, orch.prompt("echo", ["Say ", word])]), sep="\\n")
    """
    word = "it's $(touch ran)"
    shown = [f"{word}|${{results.same}}", str(["1", "2", word]), str([word]), f"<Say {word}>"]
    assert script(SAME, main).splitlines() == shown and not orch.has("ran")


def test_a_failure_has_its_job_and_traceback_and_the_next_run_retries_only_that(script, orch):
    definitions = """
    @orch.task(retries=1)
    def invert(n):
        print(n, file=open("ran", "a"))
        return 1 / {}
    """
    main = """
    try:
        print(orch.run(invert.map([1, 0]), key="k"))
    except orch.Failed as failure:
        print(failure.job, failure.reason, failure.traceback, sep="\\n")
    """
    orch("supervisor", "start")  # Its processes outlive the script, and must notice the edit.
    job, reason, *traceback = script(definitions.format("n"), main).splitlines()
    assert job == "invert.1" and "ZeroDivisionError" in reason
    assert "script.py" in traceback[1] and "return 1 / n" in traceback[2]
    assert script(definitions.format("(n or 2)"), main) == "[1.0, 0.5]\n"
    assert sorted(orch.words("ran")) == ["0", "0", "0", "1"]


@pytest.mark.parametrize(
    ("body", "why"),
    [
        ("os._exit(0)", "exited with code 0"),
        ("sys.exit(0)", "SystemExit"),
        ("os.abort()", "signal 6"),
        ("time.sleep(99)", "timed out"),
        ("return (n for n in ())", "cannot be pickled"),
    ],
)
def test_a_function_that_gives_no_value_fails(script, body, why):
    definitions = f"@orch.task(timeout={3 if 'sleep' in body else 60})\ndef f():\n    {body}"
    assert why in script(definitions, "orch.run(f())", code=1).partition("Failed: ")[2]


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGINT])
def test_the_same_key_resumes_and_no_finished_call_runs_again(script, orch, number):
    script.write(COUNTED, SUMMED)
    with script.start() as first:
        orch.reach("go")
        wait_for(lambda: len(orch.words("ran")) == 59)
        first.send_signal(number)
    wait_for(lambda: not orch.supervisor())
    orch.touch("go")
    assert script.run() == script.run() == "70210\n"
    assert sorted(map(int, orch.words("ran"))) == list(range(60)) and len(orch.json("list")) == 1
    assert "different" in script(COUNTED, SUMMED.replace("60", "61"), code=1)


def test_a_handle_waits_gives_the_result_and_cancels(script):
    main = """
    assert orch.submit(square(3)).result() == 9
    handle = orch.submit(square(30))
    try:
        handle.wait(timeout=0.2)
    except TimeoutError:
        handle.cancel()
    print(handle.id, handle.wait())
    """
    assert script(COUNTED, main) == "2 failed\n"


def test_the_cache_sees_the_arguments_and_the_functions_source(script, orch):
    cached = COUNTED.replace("task", "task(cache=True)")
    for definitions, items in [
        (cached, [1]),
        (cached, [1, 2]),
        (cached.replace("n * n", "n**2"), [1]),
    ]:
        script(definitions, f"orch.run(square.map({items}))")
    assert orch.words("ran") == ["1", "2", "1"]


@pytest.mark.parametrize(
    ("main", "why"),
    [
        ("orch.task(lambda: 1)", "top level of a module"),
        ("def outer():\n    orch.task(outer.__call__)\nouter()", "top level of a module"),
        ("same(1, 2)", "too many positional arguments"),
        ("orch.run(same)", "Call a task"),
        ("if same(): pass", "has no value until it has run"),
        ("same.options(retrys=1)", "no option 'retrys'"),
        ("orch.run(same.options(timeout='soon')())", 'job "same": timeout_secs: "soon"'),
        ("orch.run(same.options(resources={'num_cpus': 9999})())", "can never run here"),
        ("orch.run(same(), jobs=0)", "jobs"),
    ],
)
def test_a_mistake_is_explained_and_stores_nothing(script, orch, main, why):
    assert why in script(SAME, main, code=1).splitlines()[-1]
    assert orch.json("list") == []


def test_a_script_without_the_guard_is_refused(script, orch):
    (orch.folder / "bare.py").write_text(f"import orch\n{SAME}\norch.run(same())")
    assert '`if __name__ == "__main__":`' in script.run("bare.py", code=1)
    assert not orch.home.exists()


def test_jobs_in_a_set_or_a_key_give_their_values(script):
    main = "print(orch.run([{same(1)}, frozenset([same(2)]), {same('k'): same(3)}]))"
    assert script(SAME, main) == "[{1}, frozenset({2}), {'k': 3}]\n"


def test_every_call_of_a_task_waits_for_the_jobs_of_a_generator(script):
    main = """
    later = same.options(after=(orch.shell("true") for _ in range(2)))
    print(len(later(1).after), len(later(2).after))
    """
    assert script(SAME, main) == "2 2\n"


def test_a_call_does_not_see_the_variables_of_the_one_before_it(script):
    definitions = """
    @orch.task
    def memory(*before):
        return [*before, os.getpid(), os.environ.get("ORCH_MEMORY_BYTES")]
    """
    main = """
    (pid, first), same_pid, second = orch.run(memory(memory.options(resources={"memory": "1g"})()))
    print(pid == same_pid, first, second)
    """
    assert script(definitions, main) == f"True {2**30} None\n"
