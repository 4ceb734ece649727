"""Writes the `text` of a notification: one line that a chat service can show as it is."""

from collections.abc import Callable, Mapping
from html import escape
from typing import Any, assert_never

from config.settings import Occasion
from protocol import ansi
from protocol.errors import shortened
from protocol.status import JobStatus
from protocol.views import WorkflowView

_LONGEST_NAME = 80
_LONGEST_DETAIL = 300
_MOST_NAMES = 3


def text_of(
    occasion: Occasion,
    payload: Mapping[str, Any],
    workflow: WorkflowView | None,
    masked: Callable[[str], str],
) -> str:
    """Return the line for a notification. `masked` takes the secrets out of users' text."""
    return _Writer(payload, workflow, masked).line(occasion)


def as_code(text: str, most: int) -> str:
    """Return users' text as a code span of one line, in which it can mention or format nothing.

    Slack acts on `<!channel>` and `<url|label>` even there, unless &, < and > are escaped.
    """
    visible = "".join(one if one.isprintable() else " " for one in ansi.clean(text))
    line = shortened(" ".join(visible.split()), most).replace("`", "'")
    return f"`{escape(line, quote=False) or ' '}`"


class _Writer:
    """Writes the sentences about one payload."""

    def __init__(
        self,
        payload: Mapping[str, Any],
        workflow: WorkflowView | None,
        masked: Callable[[str], str],
    ) -> None:
        self._payload = payload
        self._workflow = workflow
        self._masked = masked

    def line(self, occasion: Occasion) -> str:
        payload = self._payload
        match occasion:
            case Occasion.WORKFLOW_ENDED:
                return self._ending()
            case Occasion.WORKFLOW_FAILED:
                return self._ending() + self._failures()
            case Occasion.WORKFLOW_STALLED:
                return f"Workflow {self._title()} is stalled{self._detail(payload['stalled'])}."
            case Occasion.APPROVAL_REQUESTED:
                answers = f"`orch approve {payload['id']}` or `orch reject {payload['id']}`"
                question = self._detail(payload["question"])
                return f"{self._job()} awaits approval{question}. Answer with {answers}."
            case Occasion.JOB_PENDING_FAILED:
                failed = f"failed and awaits a decision{self._detail(payload['note'])}"
                return f"{self._job()} {failed}. See `orch triage {payload['workflow_id']}`."
            case Occasion.TASK_DEAD_LETTERED:
                agent, note = self._name(payload["agent_id"]), self._detail(payload["note"])
                return f"A call to agent {agent} failed for good{note}. See `orch dead-letters`."
            case Occasion.CIRCUIT_OPENED | Occasion.CIRCUIT_CLOSED:
                return f"The circuit {self._name(payload['agent_id'])} {self._circuit()}."
            case Occasion.SCHEDULE_FAILED:
                schedule, error = self._name(payload["schedule"]), self._detail(payload["error"])
                return f"The schedule {schedule} could not start its run{error}."
            case Occasion.BUDGET_REACHED:
                profile = self._name(payload["profile"])
                spent = f"${payload['cost_usd']:,.2f} and {payload['tokens']:,} tokens"
                return f"The profile {profile} has reached its daily budget, with {spent} spent."
            case _:
                assert_never(occasion)

    def _ending(self) -> str:
        assert self._workflow
        workflow = self._workflow
        if number := workflow.failures:
            how, what = "failed", "failed"
        elif number := workflow.count(JobStatus.CANCELED):
            how, what = "was canceled", "canceled"
        else:
            how, what, number = "finished", "completed", workflow.count(JobStatus.COMPLETED)
        total = f"{workflow.total:,} job{'' if workflow.total == 1 else 's'}"
        return f"Workflow {self._title()} {how}: {number:,} of {total} {what}."

    def _failures(self) -> str:
        assert self._workflow
        first, *others = self._payload["failed_jobs"]
        said = next((line for line in reversed(first["stderr_tail"]) if line.strip()), None)
        error = ": ".join(filter(None, [first["error"], said]))
        text = f" Job {self._name(first['name'])} {first['status']}{self._detail(error)}."
        if names := [self._name(job["name"]) for job in others[:_MOST_NAMES]]:
            more = self._workflow.failures - 1 - len(names)
            text += f" Also failed: {', '.join(names)}{f' and {more:,} more' if more else ''}."
        return f"{text} See `orch why {first['id']}`."

    def _circuit(self) -> str:
        if not self._payload["circuit_open_until"]:
            return "has closed, so its work goes on"
        if self._payload.get("paused"):
            return "was paused, so its work is held"
        return f"has opened, so its work is held{self._detail(self._payload.get('last_error'))}"

    def _title(self) -> str:
        assert self._workflow
        return f"{self._workflow.id} ({self._name(self._workflow.name)})"

    def _job(self) -> str:
        return f"Job {self._name(self._payload['name'])} of workflow {self._title()}"

    def _name(self, name: str) -> str:
        return as_code(self._masked(name), _LONGEST_NAME)

    def _detail(self, text: str | None) -> str:
        if not text:
            return ""
        return f": {as_code(self._masked(text).removesuffix('.'), _LONGEST_DETAIL)}"
