"""Reads enough of bash's grammar to say how each marked place in a command is quoted."""

import re
from enum import Enum, auto
from functools import lru_cache

from msgspec import Struct, field

from protocol import lazy

MARK = "\0"
"""Stands for a value in the text that is scanned. No command can hold this character."""

REFERENCE = lazy.regex(r"\$\{(files|user_data)\.(input|output)\.([^}]+)\}")
"""A reference that is replaced before bash sees it, so that its name is not shell text."""

_ANY_REFERENCE = lazy.regex(REFERENCE.pattern + r"|\$\{results\.[^{}]+\}")


class Context(Enum):
    """How bash reads the text at a place."""

    BARE = auto()
    SINGLE = auto()
    DOUBLE = auto()
    ANSI = auto()  # $'...'
    HEREDOC = auto()
    QUOTED_HEREDOC = auto()
    QUOTED_EXPANSION = auto()  # The word of "${name:-word}", or of the same in a here-document.
    TWICE_QUOTED = auto()  # Between further double quotes in such a word.
    COMMENT = auto()
    REFERENCE = auto()


class Danger(Enum):
    """A place where bash evaluates text even if it is quoted. The value describes the place."""

    ARITHMETIC = "in arithmetic"
    SUBSCRIPT = "in an array's subscript"
    NAME = "in the name of a variable"
    VARIABLE = "where a command takes the name of a variable"
    SCRIPT = "in a script for another shell"
    UNQUOTABLE = "where bash has no safe way to quote it"


class Heredoc(Struct):
    """A here-document, with the positions of its parts in the scanned text."""

    delimiter: str
    is_quoted: bool
    strips_tabs: bool
    word: slice
    command: list[str]  # The words of the command that reads it.
    body: slice = field(default_factory=lambda: slice(0, 0))
    end: int = 0  # Just after the closing delimiter.


class Place(Struct):
    """All that decides how a value must be written at one mark."""

    at: int
    context: Context
    follows: str = ""  # What the value would continue: a backslash, "$", "$name" or an escape.
    splits: bool = False  # Whether bash would split `$var` into words here.
    danger: Danger | None = None
    misread: str = ""  # A regex for the plain values that would be syntax, as 2 is before ">".
    heredoc: Heredoc | None = None
    endings: tuple[str, ...] = ()  # A line that goes on with one of these ends a here-document.
    rest_of_line: str = ""
    backticks: tuple[bool, ...] = ()  # For each pair, innermost first: is it in double quotes?
    inner: "Place | None" = None  # Its place in a script that this shell hands to another.
    is_bash: bool = True  # Another shell may not know $'...'.


_AS_ZEROS = str.maketrans("123456789", "0" * 9)


def places_in(marked: str) -> list[Place]:
    """Return a place for each mark in the text, in order. Callers must not change them."""
    # Copies in a sweep mostly differ in digits, which matter only in a here-document's delimiter.
    return _places_in(marked if "<<" in marked else marked.translate(_AS_ZEROS))


@lru_cache(maxsize=1024)
def _places_in(marked: str) -> list[Place]:
    references = [found.span() for found in _ANY_REFERENCE.finditer(marked)]
    masked = _ANY_REFERENCE.sub(lambda found: re.sub(f"[^{MARK}]", ".", found[0]), marked)
    try:
        places = _Scanner(masked).scan()
    except RecursionError:
        raise ValueError("the command is nested too deeply. Move it to a script.") from None
    return [
        Place(one.at, Context.REFERENCE) if any(a < one.at < b for a, b in references) else one
        for one in places
    ]


def is_unfinished(text: str) -> bool:
    """Return whether the text ends inside quotes or inside an expansion."""
    scanner = _Scanner(text)
    try:
        scanner.scan()
    except RecursionError:
        return False
    return scanner.is_unfinished


_ORDINARY = lazy.regex(r"[\w%+,./:=@-]+")
_NAME = lazy.regex(r"\$[A-Za-z_]\w*", re.ASCII)
_OPERATOR = lazy.regex(r"<<<|<<-?|&>>?|[<>][&>|]?|[;&|()]")
_DELIMITER = lazy.regex(r"""[ \t]*((?:'[^']*'|"[^"]*"|\\.|[^\s;&|<>()'"\\])+)""")
_QUOTES = lazy.regex(r"""\$?'([^']*)'|\$?"([^"]*)"|\\(.)""")
_PARTS = lazy.regex(r"""'([^']*)'|"((?:\\.|[^"\\])*)"|\\(.)|([^'"\\]+)""", re.DOTALL)
_ESCAPED = lazy.regex(r'\\([\\`$"])')
_ASSIGNMENT = lazy.regex(r"[A-Za-z_\0][\w\0]*(\[.*\])?\+?=", re.DOTALL)
_SUBSCRIPTED = lazy.regex(r"\w*\[(?=[^\n;]*?\]\+?=)")
_PARAMETER = lazy.regex(r"[#!]?(?:[\w\0]+|[@*#?$!-])?")
_BACKTICKED = lazy.regex(r"(?:\\.|[^`\\])*", re.DOTALL)
_SHELL = lazy.regex(r"(.*/)?(ba|da|k|z)?sh")
_KEYWORDS = {"!", "{", "if", "then", "elif", "else", "while", "until", "do", "time"}
_DECLARES = {"export", "declare", "local", "readonly", "typeset", "env"}
_COMPARISONS = {"-eq", "-ne", "-lt", "-le", "-gt", "-ge"}


class _Command(Struct):
    """The simple command that is being read."""

    words: list[str] = []  # From its name on.
    last: list[Place] = []  # The places in its latest word.
    is_redirected: bool = False  # The next word follows < or >.

    @property
    def is_test(self) -> bool:
        return self.words[:1] == ["[["] and self.words[-1] != "]]"

    def add(self, word: str, places: list[Place]) -> None:
        """Take the next word, and note what its position means for the places in it."""
        name = self.words[0] if self.words else None
        if (name, word) in (("function", "{"), ("for", "do"), ("coproc", "{")):
            self.words, name = [], None
        declares = name is None or name == "sudo" or not _DECLARES.isdisjoint(self.words)
        assigns = declares and bool(_ASSIGNMENT.match(word))
        if assigns or self.is_redirected or self.is_test or name == "case":
            for place in places:
                place.splits = False
        if self.is_redirected:
            self.is_redirected = False
        elif name is not None:
            if self.is_test and word in _COMPARISONS:
                _endanger(self.last, Danger.ARITHMETIC)
            if re.fullmatch(r"-[a-z]*c", self.words[-1]) and any(map(_SHELL.fullmatch, self.words)):
                _hand_over(places, _dequoted(word), self.words)
            else:
                _endanger(places, self._danger_to(word))
            self.words.append(word)
        elif not assigns and word not in _KEYWORDS:
            self.words.append(word)
        self.last = places

    def _danger_to(self, word: str) -> Danger | None:
        name, previous = self.words[0], self.words[-1]
        is_integer = name in _DECLARES - {"env"} and "-i" in self.words
        if name == "let" or is_integer or (self.is_test and previous in _COMPARISONS):
            return Danger.ARITHMETIC
        names_variable = name == "unset" or (name in _DECLARES and not _ASSIGNMENT.match(word))
        if (names_variable and name != "env") or (
            previous == "-v" and name in ("[[", "[", "test", "printf")
        ):
            return Danger.VARIABLE
        return Danger.SCRIPT if name == "eval" else None


def _dequoted(word: str) -> str | None:
    """Return the word without its quotes, or None if that takes more than removing them."""

    def inside(part: re.Match[str]) -> str:
        return _ESCAPED.sub(r"\1", part[2]) if part[2] else part[part.lastindex or 0]

    parts = [part[0] for part in _PARTS.finditer(word) if part[0][0] not in "'\\"]
    if any(re.search(r"\$[('\0]|\$\{\w*[^\w}]|`|^\$$", _ESCAPED.sub("", one)) for one in parts):
        return None
    return _PARTS.sub(inside, word)


def _hand_over(places: list[Place], script: str | None, command: list[str]) -> None:
    """Note that these places are in a script for another shell, whose text is given if known."""
    if script is None or script.count(MARK) != len(places):
        _endanger(places, Danger.SCRIPT)
    elif places:
        for place, inner in zip(places, _Scanner(script).scan(), strict=True):
            place.inner, place.splits = inner, False
            inner.is_bash = any(word.endswith("bash") for word in command)
            if script.strip() == MARK:  # As the whole script, the value is a command.
                place.inner = None


def _endanger(places: list[Place], danger: Danger | None) -> None:
    for place in places:
        place.danger = place.danger or danger


class _Scanner:
    """A recursive-descent reader. Each method starts just inside what it reads."""

    def __init__(self, text: str) -> None:
        self._text = text
        self._at = 0
        self._end = len(text)
        self._places: list[Place] = []
        self._own: list[Place] = []  # Those in the current word, but not in a command inside it.
        self._pending: list[Heredoc] = []
        self._depth = 0  # Of $(...).
        self.is_unfinished = False

    def scan(self) -> list[Place]:
        self._commands(is_nested=False)
        return sorted(self._places, key=lambda place: place.at)

    def _peek(self, length: int = 1) -> str:
        return self._text[self._at : min(self._at + length, self._end)]

    def _take(self, token: str) -> bool:
        found = self._text.startswith(token, self._at, self._end)
        self._at += len(token) * found
        return found

    def _match(self, pattern: re.Pattern[str]) -> str:
        found = pattern.match(self._text, self._at, self._end)
        self._at = found.end() if found else self._at
        return found[0] if found else ""

    def _until(self, closer: str) -> bool:
        """Return whether there is more to read before the closer, which is consumed."""
        if self._at >= self._end:
            self.is_unfinished = True
            return False
        return not self._take(closer)

    def _mark(self, context: Context, follows: str = "") -> None:
        if self._take(MARK):
            place = Place(self._at - 1, context, follows, splits=context is Context.BARE)
            if context is Context.BARE and self._peek() in ("<", ">"):
                place.misread = r"(?<!\S)[0-9]+\Z"
            self._places.append(place)
            self._own.append(place)

    def _mark_all(self, end: int, context: Context) -> list[Place]:
        """Take everything up to `end` as literal text, and return the places in it."""
        first = len(self._places)
        while (found := self._text.find(MARK, self._at, end)) >= 0:
            self._at = found
            self._mark(context)
        self._at = end
        return self._places[first:]

    def _find(self, character: str) -> int:
        found = self._text.find(character, self._at, self._end)
        return self._end if found < 0 else found

    def _commands(self, is_nested: bool) -> None:
        outer, command = self._own, _Command()
        opened: list[str] = []  # Each is "(" or "case", whose patterns end in an unpaired ")".
        while self._at < self._end:
            self._own = []
            if self._take(" ") or self._take("\t") or self._take("\\\n"):
                continue
            if self._peek() == "#":
                self._mark_all(self._find("\n"), Context.COMMENT)
            elif self._take("(("):
                self._arithmetic("(", "))")
            elif self._take("<(") or self._take(">("):
                self._commands(is_nested=True)
                command.add("<()", [])
            elif operator := "\n" if self._take("\n") else self._match(_OPERATOR):
                if operator == ")" and is_nested and not opened:
                    self._own = outer
                    return
                command = self._operator(operator, command, opened)
            else:
                self._word(command, opened)
        self.is_unfinished |= is_nested
        self._own = outer

    def _operator(self, operator: str, command: _Command, opened: list[str]) -> _Command:
        """Act on an operator, and return the command that is being read after it."""
        if operator == "\n":
            pending, self._pending = self._pending, []
            for heredoc in pending:
                self._heredoc(heredoc)
        elif operator == "(":
            opened.append("(")
        elif operator == ")" and opened[-1:] == ["("]:
            opened.pop()
        if command.is_test:
            return command
        if operator in ("<<", "<<-"):
            self._delimiter(operator == "<<-", command)
        elif "<" in operator or ">" in operator:
            command.is_redirected = True
        else:
            return _Command()
        return command

    def _word(self, command: _Command, opened: list[str]) -> None:
        start = self._at
        if self._match(_SUBSCRIPTED):
            self._arithmetic("[", "]", Danger.SUBSCRIPT)
        while self._peek() not in " \t\n;&|<>()":
            self._piece(Context.BARE)
        word = self._text[start : self._at]
        if word == "case" and not command.words:
            opened.append(word)
        elif word == "esac" and not command.words and opened[-1:] == ["case"]:
            opened.pop()
        if opened[-1:] == ["case"] and self._peek() == ")":  # The word is a pattern.
            for place in self._own:
                place.splits = False
        if not (word.isdigit() and self._peek() in ("<", ">")):
            command.add(word, self._own)

    def _piece(self, context: Context) -> None:
        """Read one mark, escape, expansion, quoted string or run of ordinary characters."""
        is_bare = context is Context.BARE
        if self._peek() == MARK:
            self._mark(context)
        elif self._take("\\"):
            if self._peek() == MARK:
                self._mark(context, "\\")
            else:
                self._at = min(self._at + 1, self._end)
        elif self._peek() == "$":
            self._dollar(context)
        elif self._take("`"):
            self._backticks(context)
        elif is_bare and self._take("'"):
            self._mark_all(self._find("'"), Context.SINGLE)
            self._until("'")
        elif (is_bare or context is Context.QUOTED_EXPANSION) and self._take('"'):
            while self._until('"'):
                self._piece(Context.DOUBLE)
        elif not self._match(_ORDINARY):
            self._at += 1

    def _dollar(self, context: Context) -> None:
        if self._take("$(("):
            self._arithmetic("(", "))")
        elif self._take("$["):
            self._arithmetic("[", "]")
        elif self._take("$("):
            self._depth += 1
            self._commands(is_nested=True)
            self._depth -= 1
        elif self._take("${"):
            self._expansion(context)
        elif context is Context.BARE and self._take("$'"):
            self._ansi()
        elif self._match(_NAME):
            self._mark(context, "$name")
        elif not self._take("$$"):
            self._at += 1
            self._mark(context, "$")

    def _ansi(self) -> None:
        while self._until("'"):
            if self._peek() == MARK:
                self._mark(Context.ANSI)
            elif not self._take("\\"):
                self._at += 1
            elif self._peek() == MARK:
                self._mark(Context.ANSI, "\\")
            elif self._match(re.compile(r"[0-7xuUc][0-9a-fA-F]*")):
                self._mark(Context.ANSI, "escape")
            else:
                self._at = min(self._at + 1, self._end)

    def _arithmetic(self, opener: str, closer: str, danger: Danger = Danger.ARITHMETIC) -> None:
        first, depth = len(self._own), 0
        while self._at < self._end and (depth or self._peek() != closer[0]):
            depth += (self._peek() == opener) - (self._peek() == closer[0])
            self._piece(Context.BARE)
        _endanger(self._own[first:], danger)
        if self._until(closer):  # What began with "((" was a subshell inside parentheses.
            self._at += 1
            self._commands(is_nested=True)

    def _expansion(self, outer: Context) -> None:
        """Read the inside of `${...}`."""
        first, start = len(self._own), self._at
        name_end = start + len(self._match(_PARAMETER))
        self._at = start
        _endanger(self._mark_all(name_end, outer), Danger.NAME)
        if self._take("["):
            self._arithmetic("[", "]", Danger.SUBSCRIPT)
        operator = self._peek(2)
        if re.match(r":[^-=?+]", operator):
            self._arithmetic("{", "}")
            return
        inner = Context.BARE if outer is Context.BARE else Context.QUOTED_EXPANSION
        is_pattern = operator[:1] in "#%/^,"
        word = len(self._own)
        while self._until("}"):
            if inner is Context.BARE or not self._take("'"):
                self._piece(inner)
            else:  # Whether these are quotes or text depends on the operator and bash's version.
                _endanger(self._mark_all(self._find("'"), inner), Danger.UNQUOTABLE)
                self._until("'")
        if not (is_pattern or operator[:1] in ":-=?+"):
            _endanger(self._own[first:], Danger.NAME)
        for place in self._own[word:]:
            place.splits &= not is_pattern and "=" not in operator
            if is_pattern and place.context is inner:
                place.misread = "/|^%" if operator[0] == "/" else "^[%,]"
            if place.context is Context.DOUBLE and inner is not Context.BARE:
                place.context = Context.TWICE_QUOTED

    def _backticks(self, context: Context) -> None:
        start, written = self._at, self._match(_BACKTICKED)
        self._until("`")
        is_quoted = context is Context.DOUBLE
        escaped = r'\\([\\`$"])' if is_quoted else r"\\([\\`$])"
        inside = _Scanner(re.sub(escaped, r"\1", written)).scan()
        for place, mark in zip(inside, re.finditer(MARK, written), strict=True):
            place.at, place.heredoc = start + mark.start(), None
            place.backticks += (is_quoted,)
            is_ambiguous = context is Context.QUOTED_EXPANSION
            if is_ambiguous or written[: mark.start()].endswith(("\\", "$")):
                _endanger([place], Danger.UNQUOTABLE)
        self._places += inside

    def _delimiter(self, strips_tabs: bool, command: _Command) -> None:
        if found := _DELIMITER.match(self._text, self._at, self._end):
            _endanger(self._mark_all(found.end(), Context.BARE), Danger.UNQUOTABLE)
            text = _QUOTES.sub(lambda quoted: quoted[quoted.lastindex or 0], found[1])
            word = slice(*found.span(1))
            self._pending.append(Heredoc(text, text != found[1], strips_tabs, word, command.words))

    def _heredoc(self, heredoc: Heredoc) -> None:
        tabs = r"\t*" if heredoc.strips_tabs else ""
        joined = "" if heredoc.is_quoted else r"(?<![^\\]\\\n)"
        after = r"(?=$|\))" if self._depth else "$"
        closer = re.compile(rf"(?m)^{joined}{tabs}{re.escape(heredoc.delimiter)}{after}")
        found = closer.search(self._text, self._at, self._end)
        body_end, heredoc.end = found.span() if found else (self._end, self._end)
        heredoc.body = slice(self._at, body_end)
        first, self._own = len(self._places), []
        outer_end, self._end = self._end, body_end
        if heredoc.is_quoted:
            self._mark_all(body_end, Context.QUOTED_HEREDOC)
        while self._at < body_end:
            self._piece(Context.HEREDOC)
        self._end = outer_end
        *_, program = "", *(word for word in heredoc.command if not word.startswith("-"))
        if _SHELL.fullmatch(program):
            body = self._text[heredoc.body]
            script = body if heredoc.is_quoted else re.sub(r"\\([\\`$])", r"\1", body)
            _hand_over(self._own, script, heredoc.command)
        for place in self._own:
            place.heredoc = heredoc
        for place in self._places[first:]:
            self._note_endings(place, heredoc)
        _endanger(self._mark_all(heredoc.end, Context.BARE), Danger.UNQUOTABLE)

    def _note_endings(self, place: Place, heredoc: Heredoc) -> None:
        """Note what a value would have to start with to complete the delimiter on its line."""
        before, after = self._text[heredoc.body.start : place.at], self._text[place.at + 1 :]
        if not heredoc.is_quoted:
            before, after = before.replace("\\\n", ""), after.replace("\\\n", "")
        place.rest_of_line = after.partition("\n")[0]
        parts = before.rpartition("\n")[2].lstrip("\t").split(MARK)
        delimiter = heredoc.delimiter
        if delimiter.startswith(parts[0]) and all(part.strip("\t") in delimiter for part in parts):
            starts = range(len(parts[0]), len(delimiter)) if parts[1:] else [len(parts[0])]
            place.endings += tuple(delimiter[start:] for start in starts)
