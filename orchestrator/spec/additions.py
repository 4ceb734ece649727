"""The form in which `orch spawn` hands checked jobs to its worker: a line of JSON for each file."""

import msgspec
from msgspec import UNSET, Struct, structs

from orchestrator.spec.graph import Graph, Places
from orchestrator.spec.programs import Program, graph_of
from orchestrator.spec.schema import WorkflowSpec
from protocol.errors import InvalidInput

FILE_VARIABLE = "ORCH_SPAWN_FILE"
MAX_BYTES = 64 << 20  # Of all that one attempt adds.


class _Addition(Struct, frozen=True):
    """A graph whose lists of blockers are each written once, however many jobs share them."""

    graph: Graph | None = None
    blockers: list[Places] = []
    which: list[int] = []  # For each job, the position of its list.
    program: Program | None = None  # A Python task that returns a job writes this instead.


def encode(graph: Graph) -> bytes:
    positions: dict[int, int] = {}
    which = [positions.setdefault(id(one.blockers), len(positions)) for one in graph.links]
    shared = {id(one.blockers): one.blockers for one in graph.links}
    links = [structs.replace(one, blockers=()) for one in graph.links]
    bare = structs.replace(graph, jobs=list(graph.jobs), links=links, source=UNSET)
    return msgspec.json.encode(_Addition(bare, list(shared.values()), which)) + b"\n"


def decode(lines: str) -> list[Graph]:
    """Return the graphs that an attempt has added. Raises ValueError if the text is damaged."""
    graphs = []
    try:
        for one in msgspec.json.Decoder(_Addition).decode_lines(lines):
            if not one.graph:
                graphs.append(graph_of(one.program or Program([]), WorkflowSpec("spawned")))
                continue
            pairs = zip(one.graph.links, one.which, strict=True)
            links = [structs.replace(own, blockers=one.blockers[place]) for own, place in pairs]
            graphs.append(structs.replace(one.graph, links=links))
    except (msgspec.DecodeError, IndexError) as error:
        raise ValueError(f"only `orch spawn` may write to ${FILE_VARIABLE} ({error})") from None
    except InvalidInput as error:
        raise ValueError(str(error)) from None
    return graphs
