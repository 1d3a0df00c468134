"""One piece of Python in a formula: its syntax tree, its name, and the names that it uses."""

import ast
import keyword
import re
from collections.abc import Collection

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
    """Columns and strings stand in the `tree` as placeholders, so a column may have any name.

    `column_of` and `string_of` give their meanings. Two codes are equal if they compute the same.
    """

    def __init__(self, text: str, columns: Collection[str]) -> None:
        self.text = text.strip()
        self.column_of: dict[str, str] = {}
        self.string_of: dict[str, str] = {}
        self._shown: dict[str, str] = {}
        self.missing: str | None = None  # a column that the table lacks
        source = _PIECE.sub(lambda found: self._stand_in(found, columns), text)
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
        source = ast.unparse(self.tree)
        self.name = self.bracketed_name = self._restore(source)
        if all(isinstance(node, _SIMPLE) for node in nodes) and isinstance(self.tree, ast.Call):
            # Programs select terms by these names, which have no grouping brackets.
            self.name = self._restore(_without_grouping(source))
        meanings = {**self.column_of, **{key: repr(v) for key, v in self.string_of.items()}}
        self._key = re.sub(_PLACEHOLDER, lambda m: f"<{meanings.get(m[0])}>", source)

    def _stand_in(self, found: re.Match[str], columns: Collection[str]) -> str:
        piece = found[0]
        after = found.string[found.end() :].lstrip()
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
        if not found["name"] or re.match(r"=(?!=)", after):
            return piece
        # In x.mean() the column is x, and in Sepal.Length it is the whole.
        parts = piece.split(".")
        for count in range(len(parts) - after.startswith("("), 0, -1):
            if (name := ".".join(parts[:count])) in columns:
                return self._column(name) + piece[len(name) :]
        if keyword.iskeyword(piece) and piece == found.string.strip():
            return piece + "_"
        return piece

    def _column(self, name: str) -> str:
        key = f"_column{len(self._shown)}_"
        self.column_of[key] = self._shown[key] = name
        return key

    def _restore(self, source: str) -> str:
        return re.sub(_PLACEHOLDER, lambda m: self._shown.get(m[0], m[0]), source)

    def show(self, node: ast.AST) -> str:
        """A part of the tree as the user would write it."""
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
    """If the text is one call of this function: each argument's text, by keyword or position."""
    if not (call := re.fullmatch(rf"{function}\s*\((.*)\)", text, re.DOTALL)):
        return None
    inside = call[1]
    depth = 0
    starts = [0]
    for found in re.finditer(rf"{QUOTED}|[][(){{}},]", inside):
        depth += (found[0] in "([{") - (found[0] in ")]}")
        if depth < 0:
            return None
        if found[0] == "," and not depth:
            starts.append(found.end())
    parts = [inside[start : end - 1] for start, end in zip(starts, [*starts[1:], len(inside) + 1])]
    named = [re.fullmatch(r"\s*(\w+)\s*=(?!=)(.*)", part, re.DOTALL) for part in parts]
    pairs = [match.groups() if match else (str(k), parts[k]) for k, match in enumerate(named)]
    return {key: text for key, text in pairs if text.strip()}


def dotted_name(node: ast.AST) -> str:
    """Such as "np.log". It starts with a dot if its root is not a name."""
    if isinstance(node, ast.Attribute):
        return f"{dotted_name(node.value)}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else ""
