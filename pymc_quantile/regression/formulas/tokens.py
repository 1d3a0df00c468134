"""Split a formula into its sides, its operators and its factors."""

import re
from collections.abc import Iterator

from pymc_quantile.regression.formulas.code import QUOTED

OPERATOR = re.compile(r"\*\*|%in%|[-+*/:^|()~]")
_NAME = re.compile(r"(?:[\w.]|`[^`]*`)+")


def _closing(text: str, start: int) -> int:
    """Return the position after the bracket that closes the one at `start`."""
    depth = 0
    for match in re.compile(rf"{QUOTED}|[][(){{}}]").finditer(text, start):
        depth += (match[0] in "([{") - (match[0] in ")]}")
        if depth == 0:
            return match.end()
    raise SyntaxError("a bracket is never closed")


def split_at_tildes(text: str) -> list[str]:
    """Return the two sides of the first tilde outside brackets, or the whole text if none is."""
    depth = 0
    for match in re.finditer(rf"{QUOTED}|[][(){{}}~]", text):
        depth += (match[0] in "([{") - (match[0] in ")]}")
        if match[0] == "~" and depth == 0:
            return [text[: match.start()], text[match.end() :]]
    return [text]


def tokens(text: str) -> Iterator[str]:
    """Yield a formula's operators, and its whole factors with their calls and subscripts."""
    while text := text.lstrip():
        if match := OPERATOR.match(text):
            end = match.end()
        elif text[0] == "{":
            end = _closing(text, 0)
        elif match := _NAME.match(text):
            end = match.end()
            while more := re.compile(r"\s*[(\[]|\.\w+").match(text, end):
                end = more.end() if more[0][0] == "." else _closing(text, more.end() - 1)
        else:
            raise SyntaxError(f"{text[0]!r} has no meaning here")
        yield text[:end]
        text = text[end:]
