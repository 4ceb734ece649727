"""What an AI run remembers from one attempt to the next."""

import os
from pathlib import Path

import msgspec
from msgspec import Struct

from config.syncing import sync, sync_folder
from protocol.ai_runs import CheckResult, Tokens


class Session(Struct):
    """A conversation that a tool has stored."""

    tool: str
    id: str
    # Some tools state their usage as a total for the session. These are the last such totals.
    tokens: Tokens = Tokens()
    cost_usd: float = 0.0


class Progress(Struct):
    """How far the run has come."""

    has_begun: bool = False
    session: Session | None = None
    round: int = 1
    check: CheckResult | None = None  # The latest.
    is_prompt_taken: bool = False  # Whether the model has responded to this round's prompt.
    answer: str | None = None  # It is set once the tool has finished this round.


def load(path: Path) -> Progress:
    """Return the stored progress. A damaged file says only that the run had begun."""
    try:
        return msgspec.json.decode(path.read_bytes(), type=Progress)
    except FileNotFoundError:
        return Progress()
    except msgspec.DecodeError:
        return Progress(has_begun=True)


def write_json(path: Path, value: object, *, is_durable: bool = False) -> None:
    """Replace the file in one step. If `is_durable` is set, that survives a power cut."""
    draft = path.with_name(f"{path.name}.draft")
    with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "wb") as file:
        file.write(msgspec.json.encode(value))
    if is_durable:
        sync(draft)
    draft.replace(path)
    if is_durable:
        sync_folder(path.parent)
