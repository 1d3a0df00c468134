"""A formula applied to its training rows, and to new ones."""

import functools
import itertools
import re
from collections.abc import Mapping, Sequence
from functools import cached_property
from importlib import import_module
from types import MappingProxyType, ModuleType

import numpy as np
import pandas as pd

from pymc_quantile.common.checks import as_numbers
from pymc_quantile.common.types import Array, Pickled, Settings, Table
from pymc_quantile.regression.formulas import frames, groupings, vocabulary
from pymc_quantile.regression.formulas.algebra import Smooth
from pymc_quantile.regression.formulas.code import Code
from pymc_quantile.regression.formulas.evaluation import Evaluation
from pymc_quantile.regression.formulas.factors import Factor, is_coded
from pymc_quantile.regression.formulas.formula import Formula
from pymc_quantile.regression.formulas.group_means import GroupMeans
from pymc_quantile.regression.formulas.hidden import HiddenTerms
from pymc_quantile.regression.formulas.products import CodedTerms
from pymc_quantile.regression.formulas.shrinkage import Shrunk
from pymc_quantile.regression.formulas.smooths import Curve
from pymc_quantile.regression.formulas.surfaces import Interaction
from pymc_quantile.regression.formulas.transforms import Transform


class Design:
    """A formula's columns at its training rows, and the means to build them for new rows.

    It is made from text, a clean frame and captured names alone, so it can be saved and pickled.

    Attributes
    ----------
    x, y, slopes
        The design matrix without its intercept, the response, and the names of the columns of `x`.
        The last of those may be hidden terms (see `hidden`).
    grouping, factors, groups
        Each grouping's columns, its groups' labels by its name, and the rows' `group_codes`.
    smooths, curves
        Each `s`, `te` and `shrink` as it was written, and by its name what computes its columns.
    inputs
        The covariates of those that are no factor of a plain term.
    fixed
        The names of the groupings of `fe(...)`.
    booleans
        The columns that held true and false. It is None up to format 4, which knew no booleans.
    """

    # The first release's designs, in `legacy`, have none of these.
    counts: Array | None = None
    sampling: Array | None = None
    booleans: list[str] | None = None
    smooths: Sequence[Smooth] = ()
    inputs: Sequence[Factor] = ()
    curves: Mapping[str, Evaluation] = MappingProxyType({})
    fixed: Sequence[str] = ()
    _hidden: HiddenTerms | None = None
    _varying: Sequence[CodedTerms] = ()

    def __init__(
        self,
        formula: Formula | str,
        frame: pd.DataFrame,
        captured: dict[str, object],
        counts: Array | None = None,
        sampling: Array | None = None,
        booleans: list[str] | None = None,
    ) -> None:
        """Build the columns.

        The curves' bases follow the `counts` of how often rows were seen. The hidden terms follow
        those times the `sampling` weights, as the fit does.
        """
        if isinstance(formula, str):
            formula = Formula(formula, list(frame.columns), shadowed=vocabulary.shadowed(captured))
        self.text = formula.text
        self.frame = frame
        self.captured = captured
        self.counts = counts
        self.sampling = sampling
        self.booleans = booleans
        self.columns = formula.covariates
        self.intercept = formula.intercept
        self._codes = formula.codes

        self.response = formula.response.name
        self._response = Evaluation(formula.response, captured)
        self.y = self.response_of(frame)

        factors = {code: Factor(code, frame, captured, booleans) for code in formula.factors}
        self._factors = list(factors.values())
        self._written = CodedTerms.of(formula.terms, self.intercept, factors)
        self.slopes = self._written.names
        self._brackets = formula.brackets
        self._varying = [
            CodedTerms.of(effect.terms, effect.intercept, factors) for effect in formula.varying
        ]
        self.smooths = formula.curves
        self.curves = {
            curve.code.name: self._learned_curve(curve, formula) for curve in self.smooths
        }
        self.inputs = [Factor(code, frame, captured) for code in formula.inputs]
        for factor in self.inputs:
            factor.take_training_values()
        if repeated := pd.Index(self.terms)[pd.Index(self.terms).duplicated()].tolist():
            raise ValueError(f"Two terms are called `{repeated[0]}`. Rename the column.")
        values = {factor: factor.take_training_values() for factor in self._factors}
        self.x = self._multiply(values, len(frame))

        self.grouping = formula.groups
        self.factors = groupings.known_groups(frame, self.grouping)
        self.groups = self.group_codes(frame)
        self.fixed = formula.fixed
        self._require_clear_directions()

        shrunk = [self.curves[term.code.name] for term in self.smooths if term.function == "shrink"]
        if self.slopes and (self.fixed or shrunk):
            self._hidden = self._new_hidden_terms(shrunk)
            self.x = self._hidden.appended(self.x, frame, self._fixed_codes(frame))
            self.slopes = self.slopes + self._hidden.names

    def _new_hidden_terms(self, shrunk: list[Evaluation]) -> HiddenTerms:
        """Return the terms that `fe` and `shrink` add. Older formats override this."""
        weights = np.ones(len(self.frame)) if self.counts is None else self.counts
        if self.sampling is not None:
            weights = weights * self.sampling
        codes = self._fixed_codes(self.frame)
        return HiddenTerms(self.frame, self.x, self.slopes, weights, codes, shrunk)

    def _fixed_codes(self, frame: pd.DataFrame) -> dict[str, Array]:
        """Return each row's position among the groups of each `fe`, or -1 for a new group."""
        labels = dict(zip(self.factors, self.group_labels(frame) if self.fixed else []))
        return {name: self.factors[name].get_indexer(labels[name]) for name in self.fixed}

    @property
    def means(self) -> GroupMeans | None:
        """The groups' means that `fe` adds as hidden terms, or None if there are none."""
        return self._hidden.means if self._hidden else None

    @property
    def shown_terms(self) -> list[str]:
        """The `terms` but for the hidden ones."""
        hidden = len(self._hidden.names) if self._hidden else 0
        return self.terms[: len(self.terms) - hidden]

    @property
    def shrunk_columns(self) -> set[str]:
        """The columns that `shrink` takes."""
        shrunk = [smooth for smooth in self.smooths if smooth.function == "shrink"]
        return {name for smooth in shrunk for name in smooth.code.columns}

    @property
    def spanned_terms(self) -> list[str]:
        """The plain terms that are sums of those in `shrink`."""
        return self._hidden.spanned if self._hidden else []

    def has_varying_slope(self, columns: list[str]) -> bool:
        """Return whether any of these columns enters a term whose slope varies by group."""
        factors = [factor for terms in self._varying for factor in terms.factors]
        return any(set(columns) & set(factor.evaluate.code.columns) for factor in factors)

    def _require_clear_directions(self) -> None:
        """Refuse a monotone curve whose covariate could also move the quantile in another way."""
        for smooth in self.smooths:
            if not smooth.direction:
                continue
            allowed = {smooth.x, smooth.by}
            products = [
                {factor.evaluate.code for factor, _ in product}
                for product in self._written.products
            ]
            others = [code for codes in products if not codes <= allowed for code in codes]
            others += [other.code for other in self.smooths if other is not smooth]
            is_scaled = smooth.by and not self.curves[smooth.code.name].transform.categories
            if is_scaled or any(set(smooth.x.columns) & set(code.columns) for code in others):
                raise ValueError(
                    f"`{smooth.code.name}` cannot be kept monotone, since another term or a "
                    f"numeric `by` also moves with `{smooth.x.name}`. Drop that, or the constraint."
                )

    def _learned_curve(self, curve: Smooth, formula: Formula) -> Evaluation:
        """Return what computes a curve's columns, once it has learned its basis from the rows."""
        transform = self._new_transform(curve.function, len(formula.curves))
        evaluate = Evaluation(curve.code, self.captured, transform=transform)
        evaluate(self.frame)
        return evaluate

    def _new_transform(self, function: str, curves: int) -> Transform:
        """Return the transform of `s`, `te` or `shrink`, in a formula with so many `curves`.

        Older formats override this.
        """
        if function == "s":
            return Curve(self.counts, curves)
        return Interaction(self.counts) if function == "te" else Shrunk(self.counts)

    @cached_property
    def remainders(self) -> dict[str, Evaluation]:
        """For each `shrink` by its name, what computes the `Shrunk.remainder` of any rows."""
        remainders = {}
        for smooth in self.smooths:
            if smooth.function == "shrink":
                name = smooth.code.name
                remainder = self.curves[name].transform.remainder
                remainders[name] = Evaluation(smooth.code, self.captured, transform=remainder)
                remainders[name](self.frame)  # Summaries such as np.mean(x) come from these rows.
        return remainders

    @property
    def terms(self) -> list[str]:
        """The coefficients' names, with any intercept first."""
        return ["Intercept"] * self.intercept + self.slopes

    @property
    def codes(self) -> list[Code]:
        """All the code that the formula computes, with the response first."""
        return list(dict.fromkeys([self._response.code, *self._codes]))

    @property
    def response_columns(self) -> list[str]:
        """The columns that the left side uses."""
        return self._response.code.columns

    def response_of(self, frame: pd.DataFrame) -> Array:
        """Return the value of the formula's left side at these rows."""
        value = self._response(frame)
        if is_coded(value):
            raise ValueError(
                f"The response `{self.response}` is not numeric. Convert it with pd.to_numeric."
            )
        return as_numbers(value, self.response)

    def _multiply(self, values: dict[Factor, Array], size: int) -> Array:
        """Return the written terms' columns, given each factor's values at `size` rows."""
        return self._finite(self._written.multiply(values, size))

    @property
    def is_mixed(self) -> bool:
        """Whether some effects have a prior: those of groups, or of curves."""
        return bool(self.factors or self.curves)

    @property
    def is_monotone(self) -> bool:
        """Whether some curve must rise or fall."""
        return any(smooth.direction for smooth in self.smooths)

    @property
    def varying(self) -> dict[str, list[str]]:
        """The terms whose effects vary under each factor. "1" is the intercept."""
        names = [["1"] * terms.intercept + terms.names for terms in self._varying]
        return dict(zip(self.factors, names or itertools.repeat(["1"])))

    def row_values(self) -> list[Array]:
        """Return columns in which two training rows agree only if all their terms do."""
        values = [*self.groups.T, *self.x.T]
        values += [column for slopes in self.varying_columns(self.frame) for column in slopes.T]
        for smooth in self.smooths:
            if smooth.is_periodic or smooth.function == "shrink":  # No plain term holds these.
                values += [self.frame[name].factorize(sort=True)[0] for name in smooth.code.columns]
        return [np.asarray(column) for column in values]

    def varying_brackets(self) -> list[Array]:
        """Return, for each grouping, the number of the bracket that each varying term came from.

        A term that stands in several brackets belongs to the first.
        """
        pairs = zip(self._varying, self._brackets)
        return [terms.bracket_numbers(brackets) for terms, brackets in pairs]

    def varying_columns(self, frame: pd.DataFrame) -> list[Array]:
        """Return, for each grouping, the values (row, term) of its varying terms at these rows."""
        columns = [terms.with_intercept(frame) for terms in self._varying]
        if not all(np.isfinite(x).all() for x in columns):
            raise ValueError("A varying slope's term is NaN or infinite in some rows. Drop those.")
        return columns

    def _finite(self, x: Array) -> Array:
        """Return the columns x, or raise an error that names one that is not finite."""
        if len(bad := np.flatnonzero(~np.isfinite(x).all(axis=0))):
            raise ValueError(
                f"`{self.slopes[bad[0]]}` is NaN or infinite in some rows. "
                "Drop those rows, or change the transform."
            )
        return x

    def conform(self, data: Table, names: list[str]) -> pd.DataFrame:
        """Return these columns of new rows, in the types and categories of the training rows."""
        if absent := sorted(self.only_groups.intersection(names) - set(frames.column_names(data))):
            raise ValueError(
                f"`data` has no column {absent[0]!r}. Name each row's group, seen or new, or ask "
                '`predict` or `quantile` for groups="typical" or groups="population".'
            )
        in_others = {name for factor in self._factors for name in factor.evaluate.code.columns}
        only_shrunk = self.shrunk_columns - in_others
        return frames.frame_like(data, self.frame, names, self.only_groups, only_shrunk)

    @property
    def only_groups(self) -> set[str]:
        """The columns that label groups and enter no term."""
        return set().union(*self.grouping) - {name for code in self._codes for name in code.columns}

    def terms_of(self, column: str) -> list[str]:
        """Return the names of the terms that this column enters."""
        used = {factor.name for factor in self._factors if column in factor.evaluate.code.columns}
        pattern = "|".join(map(re.escape, used))
        slopes = self.shown_terms[self.intercept :]
        return [term for term in slopes if used and re.search(rf"(^|:)({pattern})($|:|\[)", term)]

    @property
    def plain_factors(self) -> list[Factor]:
        """The factors of the plain terms and of the varying slopes."""
        return self._factors

    @property
    def _every_factor(self) -> list[Factor]:
        """The factors of the plain terms, and the `inputs` of all others."""
        return [*self._factors, *self.inputs]

    def step_in(self, column: str) -> str | None:
        """Return the name of a factor that changes with this column only by jumps, if any does."""
        frame = self.rows(np.linspace(0, len(self.frame) - 1, 500).astype(int))
        step = np.maximum(1e-7 * frame[column].std(), 64 * np.spacing(frame[column].abs()))
        moved = frame.assign(**{column: frame[column] + step})
        for factor in self._every_factor:
            if factor.evaluate.code.columns == [column] and factor.is_row_wise:
                here = factor.values(frame)
                there = factor.values(moved)
                if factor.categories:
                    return factor.name
                is_small = np.abs(there - here) < 0.01 * np.ptp(here, axis=0)
                if not np.any((here != there) & is_small):
                    return factor.name
        return None

    def is_categorical(self, column: str) -> bool:
        """Return whether a column holds categories, or numbers that a term takes for them."""
        labels = {name for code in self._codes for name in code.label_columns}
        return column in labels or self.frame[column].dtype.kind != "f"

    def learning_terms(self) -> list[str]:
        """Return the factors, and the response, whose value for a row depends on other rows."""
        learns = [factor.name for factor in self._factors if factor.evaluate.has_learned]
        learns += [factor.name for factor in self._every_factor if not factor.is_row_wise]
        if self._response.has_learned or self._response.has_lag:
            learns.append(self.response)
        return learns

    def read(self, data: Table) -> pd.DataFrame:
        """Return the covariates of new rows, checked against those of the training rows."""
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
        return all(factor.is_row_wise or factor.evaluate.has_lag for factor in self._every_factor)

    def rows(self, chosen: Array) -> pd.DataFrame:
        """Return some of the training rows, as a frame for `matrix`. It keeps their lags."""
        return self.frame.iloc[chosen].reset_index(drop=True)

    def matrix(self, frame: pd.DataFrame, rows: slice = slice(None)) -> Array:
        """Return the design matrix, without its intercept, for these `rows` of a frame."""
        if frame is self.frame:
            return self.x[rows]
        for factor in self._every_factor:
            if factor.is_row_wise or (factor.evaluate.has_lag and list(frame) == list(self.frame)):
                continue
            if frame[self.columns].equals(self.frame[self.columns]):
                return self.x[rows]
            raise ValueError(
                f"`{factor.name}` depends on which other rows come with a row, so it cannot be "
                "computed for new rows. Compute it as a column of the data, and fit again."
            )
        frame = frame.iloc[rows].reset_index(drop=True)
        x = self._multiply({factor: factor.values(frame) for factor in self._factors}, len(frame))
        if self._hidden is None:
            return x
        return self._hidden.appended(x, frame, self._fixed_codes(frame))

    def in_groups_of(self, changed: pd.DataFrame, frame: pd.DataFrame) -> pd.DataFrame:
        """Return the `changed` rows, which keep the groups that they have in `frame`."""
        terms_too = set().union(*self.grouping) - self.only_groups
        return groupings.with_held_labels(changed, frame, terms_too)

    def in_groups(self, frame: pd.DataFrame, labels: str | list[str]) -> pd.DataFrame:
        """Return rows as `read` does, but in the groups with these `labels` under every grouping.

        They need no columns that only label groups. One that is also a term keeps its values there.
        """
        read = self.read(frame.assign(**dict.fromkeys(self.only_groups, labels)))
        labelled = read.assign(**dict.fromkeys(set().union(*self.grouping), labels))
        return self.in_groups_of(read, labelled)

    def group_labels(self, frame: pd.DataFrame) -> list[pd.Index]:
        """Return, for each grouping, the label of each row's group."""
        return [groupings.labels_of(frame, columns) for columns in self.grouping]

    def group_codes(self, frame: pd.DataFrame) -> Array:
        """Return each row's positions (row, grouping) among all groups. A new group has -1."""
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

    def __reduce__(self) -> Pickled:
        parts = self.text, self.frame, *split_modules(self.captured)
        weighted = functools.partial(
            rebuild, counts=self.counts, sampling=self.sampling, booleans=self.booleans
        )
        return weighted, (*parts, type(self))

    def to_plain(self) -> tuple[Settings, dict[str, Array]]:
        """Return the design as settings and arrays. JSON can hold those only if it is saveable."""
        categories, arrays = frames.frame_to_plain(self.frame)
        settings: Settings = {
            "formula": self.text,
            "categories": categories,
            "captured": self.captured,
            "booleans": self.booleans,
        }
        older_kinds = "first_parser", "third_curves", "fourth_design"
        return settings | dict.fromkeys(older_kinds, False), arrays


def split_modules(captured: dict[str, object]) -> tuple[dict[str, object], dict[str, str]]:
    """Return the captured values that can be pickled, and the names of the modules among them."""
    modules = {
        name: value.__name__ for name, value in captured.items() if isinstance(value, ModuleType)
    }
    return {name: value for name, value in captured.items() if name not in modules}, modules


def rebuild(
    text: str,
    frame: pd.DataFrame,
    captured: dict[str, object],
    modules: dict[str, str],
    kind: type[Design],
    *names: list[str],
    counts: Array | None = None,
    sampling: Array | None = None,
    booleans: list[str] | None = None,
) -> Design:
    """Return a design of this `kind`, from the parts that were saved or pickled."""
    # The second release kept no names for a design of the first.
    if kind.__name__ == "FirstDesign" and not names:
        return import_module(kind.__module__).Unread(text, frame, captured, modules)
    imported = {name: import_module(module) for name, module in modules.items()}
    return kind(text, frame, captured | imported, *(names or [counts, sampling, booleans]))  # type: ignore[arg-type]
