"""The adapter for a profile's own command, of which only the exit code is understood."""

from pathlib import Path

from agents.ai_run.adapters.base import Adapter, Outcome
from agents.ai_run.process import Invocation
from protocol.ai_runs import Ending
from protocol.prompts import MAX_VARIABLE_BYTES

_LONGEST_ARGUMENT = 100_000  # Linux takes 128 KiB. A longer command is run from a file.
_LONGEST_ANSWER = 2 << 20  # Even if all of it must be escaped, it fits in a job's result.


class Command(Adapter):
    def invocation(self, prompt_file: Path) -> Invocation:
        self._stdout = bytearray()
        prompt = prompt_file.read_bytes()
        fits = len(prompt) <= MAX_VARIABLE_BYTES and b"\0" not in prompt
        variables = {"PROMPT_FILE": str(prompt_file), "PROMPT": prompt.decode() if fits else None}
        command = self.order.command or ""
        arguments = ["bash", "-c", "--", command]
        if len(command.encode()) >= _LONGEST_ARGUMENT:
            script = prompt_file.with_name("command.sh")
            script.write_text(command, encoding="utf-8")
            arguments = ["bash", str(script)]
        return Invocation(arguments, variables, shares_terminal=True)

    def read(self, chunk: bytes) -> None:
        self.console.write(chunk)
        self._stdout += chunk
        del self._stdout[:-_LONGEST_ANSWER]

    def outcome(self, exit_code: int) -> Outcome:
        self.answer = self._stdout.decode(errors="replace").removesuffix("\n")
        if exit_code:
            return Outcome(Ending.PASSING_ERROR, exit_code=exit_code)
        return Outcome(Ending.SUCCESS)
