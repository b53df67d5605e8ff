"""The text of a case file: its TOML, and the line that is to blame for an error."""

import re
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from fcn_fem.case.keys import KEYS, NAMED, BadKey
from fcn_fem.errors import InputError

DEEPEST = 20  # tables and lists within each other
COMMA = "write a decimal comma as a point, as in 0.5"
BACKSLASH = "write the backslashes of a Windows path as forward slashes, as in meshes/part.msh"
STRING_OR_COMMENT = re.compile(r""""(?:[^"\\\n]|\\.)*"|'[^'\n]*'|#.*""")
# What a line that TOML refuses may show, outside its strings and comments, and the advice for it.
SLIPS = {
    r"\\": BACKSLASH,
    r"[“”„‘’]": 'write straight quotes (") in place of curly ones',
    r"[\u00a0\u2009\u202f]": "it holds a special space, as pasted text may: type a plain one",
    r"[−–—]": "write a minus sign as a plain hyphen (-)",
    r"=\s*[-+]?\d+,\d|\d,\d+[eE]|\d,0\d|\d,\d+\s*;": COMMA,
    r"(?<![\w.])\.\d|\d\.(?!\d)": "a number needs a digit on each side of its point, as in 0.5",
    r"\b(True|False|TRUE|FALSE)\b": "write true and false in lower case",
    r"(^|[{,])\s*[^={},]*([^\x00-\x7f]|[*<>]|\w +\w)[^={},]*=": (
        'put a name with spaces, accents or signs in quotes, as in "outer wall"'
    ),
    r"=\s*(?!true|false)[^\W\d]|=\s*[-\d.(]+\s*[*/^]": "put text and expressions in quotes",
    r"=\s*[-\d.e]+\s*[^\W\de]": "write a number without its unit",
    r"\{[^}]*$": "a table in braces must close on the same line",
}


@dataclass
class Source:
    """The `text` of the case file `name`. `overridden` has each path that a `--set` changed."""

    name: str
    text: str
    overridden: dict[tuple[str, ...], str] = field(default_factory=dict)

    def table(self) -> dict[str, Any]:
        try:
            table = tomllib.loads(self.text)
        except tomllib.TOMLDecodeError as error:
            raise self._syntax_error(str(error)) from None
        except (RecursionError, ValueError):
            table = None
        if table is None or is_outsized(table):
            raise InputError(f"{self.name}: it is nested too deeply, or holds a huge number")
        self._refuse_decimal_commas_in_lists()
        return table

    @contextmanager
    def locating(self) -> Iterator[None]:
        """Put the file and line before an error of the block that names a key."""
        try:
            yield
        except InputError as error:
            path = error.path if isinstance(error, BadKey) else _path_named_in(str(error))
            if not path:
                raise
            raise InputError(f"{self._place(path)}: {error}") from None

    def _place(self, path: tuple[str, ...]) -> str:
        for changed, setting in reversed(self.overridden.items()):
            if changed[: len(path)] == path[: len(changed)] and len(path) >= min(2, len(changed)):
                return f"--set {setting:.80}"
        code, position = self._code(keep_strings=True), None
        for depth, key in enumerate(path):
            if position and path[depth - 1] == "memory" and key.isdigit():
                position = _start_of_term(f"\n{code}", position, int(key))
                continue
            before = r"[\s\[{,.]" if depth else r"\n[ \t\[]*"
            pattern = re.compile(rf"""{before}["']?({re.escape(key)})["']?\s*[=.\]]""")
            if not (found := pattern.search(f"\n{code}", position or 0)):
                break
            position = found.end(1)
        if position is None:
            return self.name
        line = code.count("\n", 0, position - 1) + 1
        return f"{self.name}, line {line}"

    def _code(self, keep_strings: bool = False) -> str:
        """The text without its comments, line for line."""
        return STRING_OR_COMMENT.sub(
            lambda part: "" if part[0][0] == "#" else part[0] if keep_strings else '""', self.text
        )

    def _syntax_error(self, message: str) -> InputError:
        cause, _, place = message.rpartition(" (at ")
        found = re.search(r"line (\d+)", place)
        number = int(found[1]) if found else self.text.rstrip().count("\n") + 1
        line, code = (text.split("\n")[number - 1].strip() for text in (self.text, self._code()))
        advice = next((advice for slip, advice in SLIPS.items() if re.search(slip, code)), None)
        if "\\" in self._code(keep_strings=True).split("\n")[number - 1]:
            advice = BACKSLASH
        if "overwrite" in cause or "twice" in cause or "Duplicate" in cause:
            advice = "a key or section is given twice"
        return InputError(
            f"{self.name}, line {number}: cannot read {line[:80]!r}: "
            + (advice or f"it is not valid TOML ({cause})")
        )

    def _refuse_decimal_commas_in_lists(self) -> None:
        """[0,5, 1,5] is valid TOML, but for four numbers where two were meant."""
        code = self._code()
        for found in re.finditer(r"\[([-+\d,\seE]*)\]", code):
            items = re.split(r",\s+", found[1].strip().rstrip(","))
            if len(items) > 1 and max(item.count(",") for item in items) == 1:
                line = code.count("\n", 0, found.start()) + 1
                raise InputError(
                    f"{self.name}, line {line}: the list {found[0]:.80} is ambiguous: {COMMA}, "
                    "or else put a space after every comma"
                )


def _start_of_term(code: str, position: int, number: int) -> int:
    """Where the memory term with this number opens, given the `position` after the word memory."""
    code = STRING_OR_COMMENT.sub(lambda part: re.sub(r"[][{}]", " ", part[0]), code)
    headers = re.finditer(r"""\[\[[^]\n]*\.[ \t"']*memory[ \t"']*\]\]""", code)
    starts, depth = [header.end() for header in headers if header.end() >= position], 0
    if re.match(r"""["']?\s*=\s*\[""", code[position:]):
        for bracket in re.finditer(r"[][{}]", code[position:]):
            if bracket[0] == "{" and depth == 1:
                starts.append(position + bracket.start())
            if not (depth := depth + (1 if bracket[0] in "[{" else -1)):
                break
    return starts[number - 1] if number <= len(starts) else position


def is_outsized(value: Any, depth: int = 0) -> bool:
    if not isinstance(value, dict | list):
        return isinstance(value, int) and abs(value) > 10**300
    parts = value.values() if isinstance(value, dict) else value
    return depth > DEEPEST or any(is_outsized(part, depth + 1) for part in parts)


def _path_named_in(message: str) -> tuple[str, ...]:
    """The library's errors start with the name of the argument, which is that of the key."""
    if of_species := re.match(r"species '(\w+)': (.*)", message, re.DOTALL):
        inner = _path_named_in(of_species[2])
        return "species", of_species[1], *inner[inner[:1] == ("model",) :]
    word = re.split(r"[\s:]", message)[0]
    if word == "parameter":
        return "parameters", re.split(r"[\s:]", message)[1]
    if word in (*NAMED, "parameters"):
        name = re.search(r"'([^']*)'", message)
        return (word, name[1]) if name else (word,)
    homes = (section for section, keys in KEYS.items() if word in keys and section not in NAMED)
    return next(((section, word) for section in homes), ())
