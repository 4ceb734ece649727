"""Work of every kind for the crash tests. Run it to submit a graph, or as a persistent agent.

Each job has a label, GROUP.STEP.NAME, which it records and gives as its value. The steps of a
group must run in order. A label that ends with 0 fails its first attempt.
"""

import subprocess
import sys

import orch

WIDTH = 6
OPTIONS = {"retries": 1, "max_lost_attempts": 1000}
# A lock that a dead attempt's leftovers would still hold shows two copies at once.
RECORD = """exec 9> locks/$1; flock -n 9 || echo $1 >> overlaps
echo start $1 $ORCH_JOB_ID $ORCH_ATTEMPT_ID >> effects
case $1 in *[12]) sleep 0.02;; *3) sleep 0.1;; *4) sleep 0.3;; esac
[[ $1 == *0 && $ORCH_ATTEMPT_ID == 1 ]] && exit 7
echo end $1 $ORCH_JOB_ID $ORCH_ATTEMPT_ID >> effects
echo $1"""
# What a schedule runs: a fan-out of commands, and then a call.
SCHEDULED = [
    {"name": "find", "command": "bash record.sh {window}.0.find >&2; seq 0 1", "result": "lines"},
    {"name": "each", "command": "bash record.sh {window}.1.{item}", "for_each": "${results.find}"},
    {"name": "call", "agent": "a", "action": "record", "depends_on": ["each"]}
    | {"payload": {"label": "{inputs.window}.2.call"}},
]


def labels_of_window(window):
    return [f"{window}.{name}" for name in ("0.find", "1.0", "1.1", "2.call")]


def labels_of_graph(group, stages):
    return [
        label
        for step in range(0, 3 * stages, 3)
        for label in (f"{group}.{step}.find", *_middle(group, step), f"{group}.{step + 2}.join")
    ]


def _middle(group, step):
    kinds = "task", "call", "command", "spawned"
    return [f"{group}.{step + 1}.{kind}{n}" for kind in kinds for n in range(WIDTH)]


def record(label):
    command = ["bash", "record.sh", label]
    options = {"stdin": subprocess.DEVNULL, "text": True}
    return subprocess.check_output(command, **options).strip()


def command(label, **options):
    return orch.shell(["bash", "record.sh", label], **OPTIONS, **options)


@orch.task(**OPTIONS)
def task(item, prefix):
    return record(f"{prefix}{item}")


@orch.task(**OPTIONS)
def spawn(item, prefix):
    return command(f"{prefix}{item}")


@orch.task(**OPTIONS)
def join(lists, group, step):
    assert [value for values in lists for value in values] == _middle(group, step)
    return record(f"{group}.{step + 2}.join")


def graph(group, stages):
    """Each stage finds a list, fans out over it in four ways, and checks all of their values."""
    before = []
    for step in range(0, 3 * stages, 3):
        find = f"bash record.sh {group}.{step}.find >&2; seq 0 {WIDTH - 1}"
        items = orch.shell(find, result="lines", after=before, **OPTIONS)
        at, after = f"{group}.{step + 1}", {"after": [items]}
        lists = [
            task.map(items, f"{at}.task"),
            [orch.call("a", "record", {"label": f"{at}.call{n}"}, **after) for n in range(WIDTH)],
            [command(f"{at}.command{n}", **after) for n in range(WIDTH)],
            spawn.map(items, f"{at}.spawned"),
        ]
        before = [join(lists, group, step)]
    return before[0]


if __name__ == "__main__":
    if sys.argv[1] == "agent":
        agent = orch.Agent()
        agent.action(record)
        agent.run()
    else:
        orch.submit(graph(sys.argv[1], int(sys.argv[2])), jobs=3)
