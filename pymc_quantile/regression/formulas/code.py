"""One piece of Python in a formula: its syntax tree, its name, and the names that it uses."""

import ast
import keyword
import re
from collections import Counter
from collections.abc import Collection
from typing import Any, TypeAlias

Value: TypeAlias = Any
"""Whatever a formula's code computes. It may call the user's functions, so it can be anything."""

QUOTED = r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
CATEGORICAL = ("C", "S", "T")
_PIECE = re.compile(rf"{QUOTED}|#|\.?\d[\w.]*|\.\w+|(?P<name>\w[\w.]*)")
_PLACEHOLDER = r"_(?:column|text)\d+_"
_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.UAdd, ast.USub, ast.cmpop)
_SIMPLE = (
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.Call, ast.keyword, ast.Attribute),
    *(ast.Name, ast.Constant, ast.Load, *_ARITHMETIC),
)
SUPPORTED = (
    *_SIMPLE,
    *(ast.Mod, ast.FloorDiv, ast.BitAnd, ast.BitOr, ast.BitXor, ast.Invert, ast.MatMult),
    *(ast.List, ast.Tuple, ast.Dict, ast.Subscript, ast.Slice),
)


class Code:
    """A Python expression from a formula, parsed. Two codes are equal if they compute the same.

    Columns and strings stand in the `tree` as placeholders, so that a column may have any name.
    `column_of` and `string_of` give the placeholders' meanings.
    """

    def __init__(self, text: str, columns: Collection[str]) -> None:
        self.text = text.strip()
        self.column_of: dict[str, str] = {}
        self.string_of: dict[str, str] = {}
        self._shown: dict[str, str] = {}
        self.missing: str | None = None  # a column that the table lacks
        source = _PIECE.sub(lambda piece_match: self._stand_in(piece_match, columns), text)
        self.source = " ".join(source.split())
        self.tree = ast.parse(self.source, mode="eval").body
        nodes = list(ast.walk(self.tree))
        for node in nodes:
            if not isinstance(node, SUPPORTED):
                raise SyntaxError(
                    f"{text.strip()!r} does not work on whole columns. Use &, |, ~ and np.where, "
                    "or compute it as a column"
                )
        self.columns = list(dict.fromkeys(self.column_of.values()))
        self.is_column = getattr(self.tree, "id", None) in self.column_of
        names = [node.id for node in nodes if isinstance(node, ast.Name)]
        self.free_names = [name for name in dict.fromkeys(names) if name not in self._shown]
        if not self.columns and self.missing is None:
            self.missing = self.free_names[-1] if "(" in text and self.free_names else text.strip()
        self.label_columns = [
            self.column_of[node.args[0].id]  # type: ignore[attr-defined]
            for node in nodes
            if isinstance(node, ast.Call)
            and dotted_name(node.func) in CATEGORICAL
            and getattr(node.args and node.args[0], "id", None) in self.column_of
        ]
        uses = Counter(self.column_of.values()) - Counter(self.label_columns)
        self.computed_columns = list(uses)  # those that are not just marked as categories
        source = ast.unparse(self.tree)
        self.bracketed_name = self._restore(source)
        self.name = self.bracketed_name
        if all(isinstance(node, _SIMPLE) for node in nodes) and isinstance(self.tree, ast.Call):
            # Programs select terms by these names, which have no grouping brackets.
            self.name = self._restore(_without_grouping(source))
        meanings = {
            **self.column_of,
            **{key: repr(text_value) for key, text_value in self.string_of.items()},
        }
        self._key = re.sub(
            _PLACEHOLDER, lambda placeholder: f"<{meanings.get(placeholder[0])}>", source
        )

    def _stand_in(self, piece_match: re.Match[str], columns: Collection[str]) -> str:
        """Return what replaces one piece of the source: a placeholder, or the piece itself."""
        piece = piece_match[0]
        after = piece_match.string[piece_match.end() :].lstrip()
        if piece == "#":
            raise SyntaxError("'#' has no meaning here")
        if piece[0] in "\"'":
            key = f"_text{len(self._shown)}_"
            self.string_of[key] = ast.literal_eval(piece)
            self._shown[key] = piece
            return key
        if piece[0] == "`":
            if piece[1:-1] not in columns:
                self.missing = piece[1:-1]
            return self._column(piece[1:-1])
        if not piece_match["name"] or re.match(r"=(?!=)", after):
            return piece
        # In x.mean() the column is x, and in Sepal.Length it is the whole.
        parts = piece.split(".")
        for count in range(len(parts) - after.startswith("("), 0, -1):
            if (name := ".".join(parts[:count])) in columns:
                return self._column(name) + piece[len(name) :]
        if keyword.iskeyword(piece) and piece == piece_match.string.strip():
            return piece + "_"
        return piece

    def _column(self, name: str) -> str:
        """Return a new placeholder for the column with this name."""
        key = f"_column{len(self._shown)}_"
        self.column_of[key] = name
        self._shown[key] = name
        return key

    def _restore(self, source: str) -> str:
        """Return source code with its placeholders turned back into columns and strings."""
        return re.sub(
            _PLACEHOLDER,
            lambda placeholder: self._shown.get(placeholder[0], placeholder[0]),
            source,
        )

    def show(self, node: ast.AST) -> str:
        """Return a part of the tree as the user would write it."""
        return self._restore(ast.unparse(node))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Code) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)


def _without_grouping(source: str) -> str:
    """Drop the round brackets that belong to no call."""
    characters = list(source)
    is_call = []
    for position, character in enumerate(source):
        if character == "(":
            is_call.append(bool(re.match(r"[\w)]", source[position - 1 : position])))
            characters[position] = "(" if is_call[-1] else ""
        elif character == ")" and not is_call.pop():
            characters[position] = ""
    return "".join(characters)


def arguments_of(text: str, function: str) -> dict[str, str] | None:
    """Return each argument's text by its keyword or position, if the text calls this function."""
    if not (call := re.fullmatch(rf"{function}\s*\((.*)\)", text, re.DOTALL)):
        return None
    inside = call[1]
    depth = 0
    starts = [0]
    for token in re.finditer(rf"{QUOTED}|[][(){{}},]", inside):
        depth += (token[0] in "([{") - (token[0] in ")]}")
        if depth < 0:
            return None
        if token[0] == "," and not depth:
            starts.append(token.end())
    parts = [inside[start : end - 1] for start, end in zip(starts, [*starts[1:], len(inside) + 1])]
    named = [re.fullmatch(r"\s*(\w+)\s*=(?!=)(.*)", part, re.DOTALL) for part in parts]
    pairs = [match.groups() if match else (str(k), parts[k]) for k, match in enumerate(named)]
    return {key: text for key, text in pairs if text.strip()}


def dotted_name(node: ast.AST) -> str:
    """Return a node's name, such as "np.log". It starts with a dot if its root is no name."""
    if isinstance(node, ast.Attribute):
        return f"{dotted_name(node.value)}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else ""
