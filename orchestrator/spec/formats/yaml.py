"""YAML, built from the parser's events so that depth and aliases are bounded as they come."""

import re
from contextlib import suppress

import yaml

from config.text import remedy_for_pasting
from orchestrator.spec.formats import TOO_DEEP
from orchestrator.spec.limits import MAX_CHARACTERS, MAX_DEPTH, MAX_VALUES
from orchestrator.spec.problems import Problems
from orchestrator.spec.schema import SHELL_KEYS
from orchestrator.spec.shell_syntax import is_unfinished
from orchestrator.spec.tree import Items, Node, Scalar, Table, members
from protocol import lazy
from protocol.errors import InvalidInput, quoted

_Loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
# Tabs after spaces are left alone: they may be part of a command.
_TAB_INDENT = lazy.regex(r"^\t+(?:-\t)?", re.MULTILINE)
_COMMENT = lazy.regex(r"[ \t]+#(.?)")
_SHELL_KEYS = {keys[-1] for keys in SHELL_KEYS}


def parse(text: str, problems: Problems) -> Node:
    """Parse YAML into a tree. Raises InvalidInput for a syntax error."""
    try:
        root = (builder := _Builder(text, problems)).document()
        builder.warn_of_cuts(problems)
        return root
    except yaml.MarkedYAMLError as error:
        if _TAB_INDENT.search(text) and (tree := _without_tabs(text, problems)):
            return tree
        line = error.problem_mark.line if error.problem_mark else 0
        if "nesting depth" in (error.problem or ""):  # Some builds of libyaml have a limit too.
            problems.stop(line + 1, TOO_DEEP)
        has_tab = "\t" in "".join(text.split("\n")[line : line + 1])
        usual = "Indent with spaces, not tabs." if has_tab else "Check quotes and indentation."
        remedy = remedy_for_pasting(text, line + 1) or usual
        began = error.context_mark
        context = f" ({error.context}, from line {began.line + 1})" if began else ""
        problems.stop(line + 1, f"not valid YAML: {error.problem}{context}. {remedy}")
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, max(text.find(chr(error.character)), 0))
        problems.stop(line + 1, f"not valid YAML: {error.reason}. Remove the character.")


def _without_tabs(text: str, problems: Problems) -> Node | None:
    """Parse tab-indented text, which YAML forbids, if the tab width makes no difference."""
    trees = []
    for width in (8, 4, 2):
        spaced = _TAB_INDENT.sub(lambda found: found[0].expandtabs(width), text)  # noqa: B023
        with suppress(yaml.YAMLError, InvalidInput):
            trial = Problems(problems.source)
            tree = (builder := _Builder(spaced, trial)).document()
            trial.raise_if_any()
            trees.append((tree, builder))
    if not trees or any(tree != trees[0][0] for tree, _ in trees):
        return None
    trees[0][1].warn_of_cuts(problems)
    return trees[0][0]


class _Builder:
    def __init__(self, text: str, problems: Problems) -> None:
        self._events = yaml.parse(text, _Loader)
        self._problems = problems
        self._anchors: dict[str, tuple[Node, int, int, int]] = {}  # Node, values, chars, height.
        self._values = self._characters = 0
        self._deepest = 0
        self._lines = re.split("[\n\x85\u2028\u2029]", text) if "#" in text else []
        self._comments: dict[int, str] = {}  # By the id() of a scalar: the character after its #.
        self._cut: list[Scalar] = []

    def warn_of_cuts(self, problems: Problems) -> None:
        """Warn of each value whose end YAML has probably taken for a comment."""
        for scalar in self._cut:
            problems.warn(
                scalar.line,
                f'YAML cut this value at " #", which starts a comment, and left '
                f"{quoted(scalar.text)}. Put the whole value in quotes, or in a | block.",
            )

    def document(self) -> Node:
        root: Node | None = None
        for event in self._events:
            if isinstance(event, yaml.NodeEvent):
                node = self._node(event, 0)
                if root is not None and members(node):
                    self._problems.stop(node.line, "a second YAML document. Keep one in a file.")
                root = root or node
        return root or Scalar(1, "", bare=True)

    def _node(self, event: yaml.NodeEvent, depth: int) -> Node:
        line = event.start_mark.line + 1 if event.start_mark else 1
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                self._problems.stop(line, f"no &{event.anchor} ends before this alias. Define it.")
            node, values, characters, height = self._anchors[event.anchor]
            self._count(line, values, characters, depth + height)
            return node

        values_before, characters_before = self._values, self._characters
        deepest_before, self._deepest = self._deepest, 0
        self._count(line, 1, len(getattr(event, "value", "")), depth)
        if isinstance(event, yaml.ScalarEvent):
            if event.tag and event.tag.startswith("!"):
                self._problems.error(line, f'YAML reads "{event.tag}" as a tag. Quote the value.')
            node = Scalar(line, event.value, bare=event.implicit[0] and not event.style)
            self._note_comment(node, event)
        elif isinstance(event, yaml.SequenceStartEvent):
            node = Items(line, self._children(depth))
        else:
            node = self._table(line, self._children(depth))
        if event.anchor:
            own = self._values - values_before, self._characters - characters_before
            self._anchors[event.anchor] = node, *own, self._deepest - depth
        self._deepest = max(self._deepest, deepest_before)
        return node

    def _note_comment(self, node: Scalar, event: yaml.ScalarEvent) -> None:
        end = event.end_mark
        is_plain = node.bare and node.text and end and end.line < len(self._lines)
        if is_plain and end and (comment := _COMMENT.match(self._lines[end.line], end.column)):
            self._comments[id(node)] = comment[1]

    def _note_cuts(self, key: str, value: Node) -> None:
        for node in members(value):
            if (
                isinstance(node, Scalar)
                and (after := self._comments.pop(id(node), None)) is not None
            ):
                is_open = (
                    is_unfinished(node.text) if key in _SHELL_KEYS else node.text.count('"') % 2
                )
                if is_open or after.isdigit() or (key.startswith("prompt") and after.strip()):
                    self._cut.append(node)

    def _children(self, depth: int) -> list[Node]:
        children = []
        while isinstance(event := next(self._events), yaml.NodeEvent):
            children.append(self._node(event, depth + 1))
        return children

    def _table(self, line: int, children: list[Node]) -> Table:
        table = Table(line)
        merged: list[Node] = []
        for key, value in zip(children[::2], children[1::2], strict=True):
            if not isinstance(key, Scalar):
                self._problems.error(key.line, "a key must be text. Quote a value that starts {.")
            elif key.bare and key.text == "<<":
                merged += members(value)
            else:
                table.add(key.text, key.line, value, self._problems)
                if self._comments:
                    self._note_cuts(key.text, value)
        for other in merged:
            if not isinstance(other, Table):
                self._problems.stop(line, "<< merges mappings only. Give it an alias of one.")
            for name, value in other.without(table.entries).entries.items():
                table.add(name, other.key_lines[name], value, self._problems)
        return table

    def _count(self, line: int, values: int, characters: int, depth: int) -> None:
        self._values += values
        self._characters += characters
        self._deepest = max(self._deepest, depth)
        if depth > MAX_DEPTH:
            self._problems.stop(line, TOO_DEEP)
        if self._values > MAX_VALUES or self._characters > MAX_CHARACTERS:
            self._problems.stop(
                line,
                f"with aliases written out, over the limit of {MAX_VALUES:,} values or "
                f"{MAX_CHARACTERS:,} characters. Use fewer.",
            )
