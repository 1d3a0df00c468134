"""A formula applied to its training rows, and to new ones."""

import functools
import itertools
import math
import re
from collections.abc import Callable, Mapping, Sequence
from importlib import import_module
from types import MappingProxyType, ModuleType
from typing import Any

import numpy as np
import pandas as pd

from pymc_quantile.common.checks import as_numbers
from pymc_quantile.common.types import Array, Settings, Table
from pymc_quantile.regression.formulas import frames, vocabulary
from pymc_quantile.regression.formulas.algebra import Smooth, Term, require_few_terms
from pymc_quantile.regression.formulas.code import Code
from pymc_quantile.regression.formulas.evaluation import Evaluation
from pymc_quantile.regression.formulas.factors import Factor, full_rank_products, is_coded
from pymc_quantile.regression.formulas.formula import Formula
from pymc_quantile.regression.formulas.group_means import GroupMeans
from pymc_quantile.regression.formulas.shrinkage import Shrunk, ridge_predictions
from pymc_quantile.regression.formulas.smooths import Curve
from pymc_quantile.regression.formulas.surfaces import Interaction
from pymc_quantile.regression.formulas.transforms import Transform

Product = list[tuple[Factor, Array | None]]  # each factor with its contrasts
_HELD = "(group by) "  # before a column's name, for the values that label groups while it changes


class Design:
    """Built from text, a clean frame and captured names alone, so it can be saved and pickled.

    `x` is the design matrix without its intercept. `groups` (row, factor) indexes the groups, whose
    labels are in `factors`. `varying` names the terms whose effects vary under each factor.
    The last terms are hidden: the `means` of the `fixed` factors, and what `shrink` can predict.
    """

    counts: Array | None = None
    smooths: Sequence[Smooth] = ()
    fixed: Sequence[str] = ()
    means: GroupMeans | None = None
    _hidden: Sequence[Callable[[pd.DataFrame], Array]] = ()
    _hidden_count = 0
    curves: Mapping[str, Evaluation] = MappingProxyType({})
    _varying: Sequence[tuple[bool, list[Product], list[str]]] = ()

    def __init__(
        self,
        formula: Formula | str,
        frame: pd.DataFrame,
        captured: dict[str, Any],
        counts: Array | None = None,
    ) -> None:
        """`counts` say how often each row was seen, which the curves' bases follow."""
        if isinstance(formula, str):
            formula = Formula(formula, list(frame.columns), shadowed=vocabulary.shadowed(captured))
        self.text = formula.text
        self.frame = frame
        self.captured = captured
        self._codes = formula.codes
        self.columns = formula.covariates
        self.intercept = formula.intercept
        self.response = formula.response.name
        self.grouping = formula.groups
        self._response = Evaluation(formula.response, captured)
        self.y = self.response_of(frame)

        factors = {code: Factor(code, frame, captured) for code in formula.factors}
        self._factors = list(factors.values())
        self._products, self.slopes = _coded(formula.terms, self.intercept, factors)
        self._varying = [
            (v.intercept, *_coded(v.terms, v.intercept, factors)) for v in formula.varying
        ]
        self._brackets = formula.brackets
        self.counts = counts
        self.curves = {
            curve.code.name: Evaluation(
                curve.code, captured, transform=self._transform_of(curve, formula)
            )
            for curve in formula.curves
        }
        self.smooths = formula.curves
        for evaluate in self.curves.values():
            evaluate(frame)
        if repeated := pd.Index(self.terms)[pd.Index(self.terms).duplicated()].tolist():
            raise ValueError(f"Two terms are called `{repeated[0]}`. Rename the column.")
        self.x = self._multiply({f: f.__dict__.pop("training") for f in self._factors}, len(frame))
        self._find_groups()
        self.fixed = formula.fixed
        self._require_clear_directions()
        if self.slopes:
            self._add_hidden_terms()

    def _add_hidden_terms(self) -> None:
        counts = np.ones(len(self.frame)) if self.counts is None else self.counts
        hidden: list[Callable[[pd.DataFrame], Array]] = []
        names = []
        if self.fixed:
            means = GroupMeans(self._fixed_codes(self.frame), self.x, self.slopes, counts)
            hidden.append(lambda frame: means.columns(self._fixed_codes(frame)))
            names += means.names
            self.means = means
        if shrunk := [self.curves[s.code.name] for s in self.smooths if s.function == "shrink"]:

            def components(frame: pd.DataFrame) -> Array:
                return np.hstack([evaluate(frame) for evaluate in shrunk])

            kept, slopes = ridge_predictions(components(self.frame), self.x, counts)
            hidden.append(lambda frame: components(frame) @ slopes)
            names += [f"shrink[prediction of {self.slopes[k]}]" for k in kept]
        self._hidden = hidden
        self._hidden_count = len(names)
        self.x = self._with_hidden(self.x, self.frame)
        self.slopes = self.slopes + names

    def _fixed_codes(self, frame: pd.DataFrame) -> dict[str, Array]:
        labels = dict(zip(self.factors, self.group_labels(frame)))
        return {name: self.factors[name].get_indexer(labels[name]) for name in self.fixed}

    def _with_hidden(self, x: Array, frame: pd.DataFrame) -> Array:
        if not self._hidden:
            return x
        return np.asfortranarray(np.hstack([x, *(columns(frame) for columns in self._hidden)]))

    @property
    def shown_terms(self) -> list[str]:
        """The `terms` but for the hidden ones."""
        return self.terms[: len(self.terms) - self._hidden_count]

    @property
    def shrunk_columns(self) -> set[str]:
        """The columns that `shrink` takes."""
        return {name for s in self.smooths if s.function == "shrink" for name in s.code.columns}

    def _require_clear_directions(self) -> None:
        """Refuse a monotone curve whose covariate could also move the quantile in another way."""
        for smooth in self.smooths:
            if not smooth.direction:
                continue
            allowed = {smooth.x, smooth.by}
            products = [
                {factor.evaluate.code for factor, _ in product} for product in self._products
            ]
            others = [code for codes in products if not codes <= allowed for code in codes]
            others += [other.code for other in self.smooths if other is not smooth]
            is_scaled = smooth.by and not self.curves[smooth.code.name].transform.categories
            if is_scaled or any(set(smooth.x.columns) & set(code.columns) for code in others):
                raise ValueError(
                    f"`{smooth.code.name}` cannot be kept monotone, since another term or a "
                    f"numeric `by` also moves with `{smooth.x.name}`. Drop that, or the constraint."
                )

    def _transform_of(self, curve: Smooth, formula: Formula) -> Transform:
        if curve.function == "s":
            return self._new_curve(formula)
        return Interaction(self.counts) if curve.function == "te" else Shrunk(self.counts)

    def _new_curve(self, formula: Formula) -> Transform:
        return Curve(self.counts, len(formula.curves))

    def _find_groups(self) -> None:
        self.factors = {}
        for columns, labels in zip(self.grouping, self.group_labels(self.frame)):
            self.factors[":".join(columns)] = known = labels.unique().sort_values()
            if len(columns) > 1 and len(known) < len(self.frame[columns].drop_duplicates()):
                raise ValueError(f"Two groups of {columns} have one label. Remove their colons.")
        self.groups = self.group_codes(self.frame)

    @property
    def terms(self) -> list[str]:
        """The coefficients' names, with any intercept first."""
        return ["Intercept"] * self.intercept + self.slopes

    @property
    def response_columns(self) -> list[str]:
        return self._response.code.columns

    def response_of(self, frame: pd.DataFrame) -> Array:
        """The left side's values."""
        value = self._response(frame)
        if is_coded(value):
            raise ValueError(
                f"The response `{self.response}` is not numeric. Convert it with pd.to_numeric."
            )
        return as_numbers(value, self.response)

    def _multiply(self, values: dict[Factor, Array], size: int) -> Array:
        return self._finite(
            _columns(self._products, values, (size, len(self.shown_terms) - self.intercept))
        )

    @property
    def is_mixed(self) -> bool:
        """Whether some effects have a prior: those of groups, or of curves."""
        return bool(self.factors or self.curves)

    @property
    def varying(self) -> dict[str, list[str]]:
        """The terms whose effects vary under each factor. "1" is the intercept."""
        names = [["1", *slopes] if intercept else slopes for intercept, _, slopes in self._varying]
        return dict(zip(self.factors, names or itertools.repeat(["1"])))

    def row_values(self) -> list[Array]:
        """Return columns in which two training rows agree only if all their terms do."""
        values = [*self.groups.T, *self.x.T]
        values += [column for slopes in self.varying_columns(self.frame) for column in slopes.T]
        for smooth in self.smooths:
            if smooth.is_periodic:  # It has no line among the plain terms.
                values += [self.frame[name].factorize(sort=True)[0] for name in smooth.x.columns]
        return [np.asarray(column) for column in values]

    def varying_brackets(self) -> list[Array]:
        """Return, for each grouping, the number of the bracket that each varying term came from.

        A term that stands in several brackets belongs to the first.
        """
        numbers = []
        for brackets, (intercept, products, _) in zip(self._brackets, self._varying):
            owners = [next(k for k, b in enumerate(brackets) if b.intercept)] if intercept else []
            for product in products:
                codes = {factor.evaluate.code for factor, _ in product}
                holds = [any(codes == set(t) for t in b.terms) for b in brackets]
                widths = [factor.width if c is None else c.shape[1] for factor, c in product]
                owners += [int(np.argmax(holds))] * math.prod(widths)
            numbers.append(np.array(owners))
        return numbers

    def varying_columns(self, frame: pd.DataFrame) -> list[Array]:
        """Those terms' values at these rows."""
        found = []
        for intercept, products, slopes in self._varying:
            values = {f: f.values(frame) for product in products for f, _ in product}
            x = _columns(products, values, (len(frame), len(slopes)))
            found.append(np.column_stack([np.ones((len(x), int(intercept))), x]))
        if not all(np.isfinite(x).all() for x in found):
            raise ValueError("A varying slope's term is NaN or infinite in some rows. Drop those.")
        return found

    def _finite(self, x: Array) -> Array:
        if len(bad := np.flatnonzero(~np.isfinite(x).all(axis=0))):
            raise ValueError(
                f"`{self.slopes[bad[0]]}` is NaN or infinite in some rows. "
                "Drop those rows, or change the transform."
            )
        return x

    def conform(self, data: Table, names: list[str]) -> pd.DataFrame:
        """These columns of new rows, in the types and categories of the training rows."""
        return frames.frame_like(data, self.frame, names, self.only_groups)

    @property
    def only_groups(self) -> set[str]:
        """The columns that label groups and enter no term."""
        return set().union(*self.grouping) - {n for code in self._codes for n in code.columns}

    def terms_of(self, column: str) -> list[str]:
        """The terms that this column enters."""
        used = {f.name for f in self._factors if column in f.evaluate.code.columns}
        pattern = "|".join(map(re.escape, used))
        slopes = self.shown_terms[self.intercept :]
        return [t for t in slopes if used and re.search(rf"(^|:)({pattern})($|:|\[)", t)]

    def step_in(self, column: str) -> str | None:
        """A factor that changes with this column, but only by jumps."""
        frame = self.rows(np.linspace(0, len(self.frame) - 1, 500).astype(int))
        step = np.maximum(1e-7 * frame[column].std(), 64 * np.spacing(frame[column].abs()))
        moved = frame.assign(**{column: frame[column] + step})
        for factor in self._factors:
            if factor.evaluate.code.columns == [column] and factor.is_row_wise:
                here = factor.values(frame)
                there = factor.values(moved)
                if factor.categories or not np.any(
                    (here != there) & (np.abs(there - here) < 0.01 * np.ptp(here, axis=0))
                ):
                    return factor.name
        return None

    def is_categorical(self, column: str) -> bool:
        """Whether it holds categories, or numbers that a term takes for them."""
        labels = {name for code in self._codes for name in code.label_columns}
        return column in labels or self.frame[column].dtype.kind != "f"

    def learning_terms(self) -> list[str]:
        """The factors, and the response, whose value for a row depends on the other rows."""
        learns = [f.name for f in self._factors if f.evaluate.has_learned or not f.is_row_wise]
        if self._response.has_learned or self._response.has_lag:
            learns.append(self.response)
        return learns

    def read(self, data: Table) -> pd.DataFrame:
        """The covariates of new rows, checked against those of the training rows."""
        if absent := sorted(self.only_groups - set(frames.column_names(data))):
            raise ValueError(
                f"`data` has no column {absent[0]!r}. Name each row's group, seen or new, or ask "
                '`predict` or `quantile` for groups="typical" or groups="population".'
            )
        frame = self.conform(data, self.columns)
        for name, column in frame.items():
            if column.isna().any():
                raise ValueError(
                    f"`{name}` is missing in {column.isna().sum()} rows. Drop or fill them."
                )
        return frame

    @property
    def takes_some_rows(self) -> bool:
        """Whether `matrix` can build a part of the training rows."""
        return all(f.is_row_wise or f.evaluate.has_lag for f in self._factors)

    def rows(self, chosen: Array) -> pd.DataFrame:
        """Some of the training rows, as a frame for `matrix`. It keeps their lags."""
        return self.frame.iloc[chosen].reset_index(drop=True)

    def matrix(self, frame: pd.DataFrame, rows: slice = slice(None)) -> Array:
        """`x` for these `rows` of a frame from `read`."""
        if frame is self.frame:
            return self.x[rows]
        for factor in self._factors:
            if factor.is_row_wise or (factor.evaluate.has_lag and list(frame) == list(self.frame)):
                continue
            if frame[self.columns].equals(self.frame[self.columns]):
                return self.x[rows]
            raise ValueError(
                f"`{factor.name}` depends on which other rows come with a row, so it cannot be "
                "computed for new rows. Compute it as a column of the data, and fit again."
            )
        frame = frame.iloc[rows].reset_index(drop=True)
        x = self._multiply({f: f.values(frame) for f in self._factors}, len(frame))
        return self._with_hidden(x, frame)

    def in_groups_of(self, changed: pd.DataFrame, frame: pd.DataFrame) -> pd.DataFrame:
        """Return the `changed` rows, which keep the groups that they have in `frame`."""
        both = set().union(*self.grouping) - self.only_groups
        return changed.assign(**{_HELD + name: frame[name] for name in both})

    def group_labels(self, frame: pd.DataFrame) -> list[pd.Index]:
        """Each row's group under each factor."""
        return [_group_labels(frame, columns) for columns in self.grouping]

    def group_codes(self, frame: pd.DataFrame) -> Array:
        """Positions among all the random intercepts, shape (row, factor); -1 for a new group."""
        codes = np.empty((len(frame), len(self.factors)), dtype=np.int64)
        start = 0
        for k, (known, labels) in enumerate(zip(self.factors.values(), self.group_labels(frame))):
            positions = known.get_indexer(labels)
            codes[:, k] = np.where(positions < 0, -1, positions + start)
            start = start + len(known)
        return codes

    def require_saveable(self) -> None:
        """Refuse a formula that needs the user's own code."""
        if unsafe := vocabulary.unsaveable(self._codes, self.captured):
            raise ValueError(
                f"The formula uses {unsafe}, which cannot be saved because loading runs no "
                "code. Compute it as a column of the data and fit again, or use pickle."
            )

    def __reduce__(self) -> tuple[Any, ...]:
        parts = self.text, self.frame, *split_modules(self.captured)
        return functools.partial(rebuild, counts=self.counts), (*parts, type(self))

    def to_plain(self) -> tuple[Settings, dict[str, Array]]:
        """Settings and arrays. The captured values are JSON-ready only if it is saveable."""
        categories, arrays = frames.frame_to_plain(self.frame)
        settings = {"formula": self.text, "categories": categories, "captured": self.captured}
        return settings | {"first_parser": False, "third_curves": False}, arrays


def _coded(
    terms: Sequence[Term], intercept: bool, factors: dict[Code, Factor]
) -> tuple[list[Product], list[str]]:
    """The products that give these terms' columns, and the columns' names."""
    products = []
    names = list[str]()
    for product in full_rank_products(
        [tuple(map(factors.__getitem__, t)) for t in terms], intercept
    ):
        contrasts, labels = zip(*(factor.coding(full) for factor, full in product.items()))
        widest = max(product, key=lambda factor: len(factor.categories or ()))
        count = len(names) + math.prod(map(len, labels))
        require_few_terms(count, "The formula", widest.evaluate.code.columns[0])
        products.append(list(zip(product, contrasts)))
        names += map(":".join, itertools.product(*labels))
    return products, names


def _columns(products: list[Product], values: dict[Factor, Array], shape: tuple[int, int]) -> Array:
    x = np.empty(shape, order="F")
    column = 0
    for product in products:
        parts = [values[f] if code is None else code[values[f]] for f, code in product]
        for factor_columns in itertools.product(*(part.T for part in parts)):
            x[:, column] = functools.reduce(np.multiply, factor_columns)
            column += 1
    return x


def split_modules(captured: dict[str, Any]) -> tuple[dict[str, Any], dict[str, str]]:
    """The values that can be pickled, and the names of the modules, which cannot."""
    modules = {k: v.__name__ for k, v in captured.items() if isinstance(v, ModuleType)}
    return {name: v for name, v in captured.items() if name not in modules}, modules


def rebuild(
    text: str,
    frame: pd.DataFrame,
    captured: dict[str, Any],
    modules: dict[str, str],
    kind: type[Design],
    *names: list[str],
    counts: Array | None = None,
) -> Design:
    """Unpickle a design."""
    if (
        kind.__name__ == "FirstDesign" and not names
    ):  # The second release kept no names for such a design.
        return import_module(kind.__module__).Unread(text, frame, captured, modules)
    imported = {name: import_module(module) for name, module in modules.items()}
    return kind(text, frame, captured | imported, *(names or [counts]))  # type: ignore[arg-type]


def _group_labels(frame: pd.DataFrame, columns: list[str]) -> pd.Index:
    """As text, in which the group 3 and the group 3.0 are one."""
    parts = []
    for name in columns:
        codes, values = pd.factorize(frame.get(_HELD + name, frame[name]))
        texts = [frames.text_of(v) if isinstance(v, float) else str(v) for v in values.tolist()]
        parts.append(np.array(texts, dtype=object)[codes])
    return pd.Index(functools.reduce(lambda left, right: left + ":" + right, parts), dtype=object)
