"""Split a formula into its sides, its operators and its factors."""

import re
from collections.abc import Iterator

from pymc_quantile.regression.formulas.code import QUOTED

OPERATOR = re.compile(r"\*\*|%in%|[-+*/:^|()~]")
_NAME = re.compile(r"(?:[\w.]|`[^`]*`)+")


def _closing(text: str, start: int) -> int:
    """The position after the bracket that closes the one at `start`."""
    depth = 0
    for found in re.compile(rf"{QUOTED}|[][(){{}}]").finditer(text, start):
        depth += (found[0] in "([{") - (found[0] in ")]}")
        if depth == 0:
            return found.end()
    raise SyntaxError("a bracket is never closed")


def split_at_tildes(text: str) -> list[str]:
    depth = 0
    for found in re.finditer(rf"{QUOTED}|[][(){{}}~]", text):
        depth += (found[0] in "([{") - (found[0] in ")]}")
        if found[0] == "~" and depth == 0:
            return [text[: found.start()], text[found.end() :]]
    return [text]


def tokens(text: str) -> Iterator[str]:
    """Operators, and whole factors with their calls and subscripts."""
    while text := text.lstrip():
        if found := OPERATOR.match(text):
            end = found.end()
        elif text[0] == "{":
            end = _closing(text, 0)
        elif found := _NAME.match(text):
            end = found.end()
            while more := re.compile(r"\s*[(\[]|\.\w+").match(text, end):
                end = more.end() if more[0][0] == "." else _closing(text, more.end() - 1)
        else:
            raise SyntaxError(f"{text[0]!r} has no meaning here")
        yield text[:end]
        text = text[end:]
