"""Follows a page of the manual as a reader would, and compares what it prints with the page.

A code block whose first comment is a file's name, such as `# hello.yaml`, is saved as that file.
In a `console` block, each line that starts with `$ ` is run by bash. It must exit with 0, unless
it has a comment such as `# exits with 1`, and it must print exactly the lines that follow it.
There, `...` stands for any text in a line, or by itself for any number of lines. Times,
durations, UUIDs, pids and the widths of columns may differ.
"""

import re
import subprocess
import time
from pathlib import Path

from tests.support.orch import ORCH, PATIENCE

_BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)
_FILE_NAME = re.compile(r"(#!.*\n)?# ([\w~./-]+)\n")
_STEP = re.compile(r"^\$ ((?:.*\\\n)*.*)\n((?:(?!\$ ).*\n)*)", re.MULTILINE)
_VARYING = {
    "UUID": r"\b[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}\b",
    "PID": r"\bpid \d+",
    "OFFSET": r"(?<=:\d\d)([+-]\d\d:\d\d|Z)",
    "TIME": r"(\d{4}-\d\d-\d\d )?(?<!T)\b\d\d:\d\d:\d\d\b( UTC| GMT| [+-]\d\d)?",
    "DAY": r"\b[A-Z][a-z]{2} +\d\d? \d\d:\d\d\b",
    "DURATION": r"\b(\d+m ?)?\d+(\.\d+)? ?m?s\b",
    " ": r"[ \t]+",
}


def follow(page, orch, start=None, program=ORCH):
    """Save the page's files and run its commands, in the page's order.

    `start` starts a command from its arguments and `Popen` options, if `orch` is confined.
    """
    steps = 0
    for command, shown, code, printed in run_steps(page, orch, start, program):
        expected = re.search(r"# exits with (\d+)", command)
        report = f"$ {command}\n{printed}"
        assert code == (int(expected[1]) if expected else 0), report
        assert matches(shown, printed), f"{report}\nThe page shows:\n{shown}"
        steps += 1
    assert steps, f"{page} shows no command"


def run_steps(page, orch, start=None, program=ORCH):
    """Yield each command, the output that the page shows, its exit code and its real output."""
    # It is about noon in this zone, so no nightly schedule comes due during a test.
    zone = f"Etc/GMT{time.gmtime().tm_hour - 12:+d}"
    options = {
        "cwd": orch.folder,
        "env": orch.env | {"PATH": f"{Path(program).parent}:{orch.env['PATH']}", "TZ": zone},
        "stdin": subprocess.DEVNULL,
        "stdout": subprocess.PIPE,
        "stderr": subprocess.STDOUT,
        "encoding": "utf-8",
    }
    for language, text in _BLOCK.findall(page.read_text()):
        if language != "console":
            _save(text, orch)
            continue
        for command, shown in _STEP.findall(text):
            arguments = ["bash", "-c", command]
            if start:
                process = start(*arguments, **options)
            else:
                process = subprocess.Popen(arguments, **options)
            printed, _ = process.communicate(timeout=PATIENCE)
            printed = printed.replace(str(orch.home), "/home/you/.orch")
            yield (
                command,
                shown,
                process.returncode,
                printed.replace(str(orch.folder), "/home/you/work"),
            )


def matches(shown, printed):
    pattern = "".join(
        r"(?:.*\n)*" if line == "..." else ".*".join(map(re.escape, line.split("..."))) + "\n"
        for line in _steady_lines(shown)
    )
    return bool(re.fullmatch(pattern, "".join(f"{line}\n" for line in _steady_lines(printed))))


def _steady_lines(text):
    for name, pattern in _VARYING.items():
        text = re.sub(pattern, name, text)
    return [line.strip() for line in text.splitlines() if line.strip()]


def _save(text, orch):
    if not (named := _FILE_NAME.match(text)):
        return
    shebang, name = named.groups()
    path = orch.folder / name.replace("~/.orch", str(orch.home))
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    if shebang:
        path.chmod(0o755)
