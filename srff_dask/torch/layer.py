"""This module writes a rule in operations that autograd and `torch.onnx.export` both know."""

import math
from collections.abc import Sequence
from contextlib import nullcontext
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from srff_dask.compute.curves import EXTRA_ROWS, Curves
from srff_dask.errors import SrffError, truth_value
from srff_dask.preprocessing.column import CLIP, inverse
from srff_dask.preprocessing.encoding import READINGS, SCALED, Encoding
from srff_dask.preprocessing.stated import na_numbers
from srff_dask.rules.rule import Rule, check_rule, encoding_of

# Standardised values are clamped to this, so that their squares fit a float32. The soft clip that
# follows gives the same result for any larger value.
_FARTHEST = 1e15


class FourierFeatures(nn.Module):
    """This differentiable layer computes a rule's features, as `rule.transform` does.

    The layer maps numbers of shape (..., columns) to features of shape (..., n_features), in the
    dtype of its input. It holds the rule in float64, so that rows far from the origin and
    heavy-tailed nodes lose no accuracy. `.float()` gives that up for speed.

    Args:
        rule: any rule whose columns are numbers or vectors of numbers.
        trainable: make `nodes` a parameter. Everything else stays fixed.
    """

    nodes: Tensor
    column_factors: Tensor
    amplitudes: Tensor
    turn: Tensor
    projection: Tensor | None
    na_values: Tensor | None

    def __init__(self, rule: Rule, *, trainable: bool = False) -> None:
        super().__init__()
        check_rule(rule)
        encoding = encoding_of(rule)
        self.encoder = _NumberEncoder(encoding) if encoding.is_prepared else _MeanImputer(encoding)
        self.curves = None if rule.curves is None else _CurveEmbedding(rule.curves)
        self.in_features, self.out_features = self.encoder.widths[0], rule.n_features
        if truth_value("trainable", trainable):
            self.nodes = nn.Parameter(_floats(rule.nodes))
        else:
            self.register_buffer("nodes", _floats(rule.nodes))
        self.register_buffer("column_factors", _floats(1 / (rule.sigma * rule.scale)))
        self.register_buffer("amplitudes", _floats(np.tile(np.sqrt(abs(rule.weights)), 2)))
        projection = None if rule.projection is None else _floats(rule.projection)
        self.register_buffer("projection", projection)
        self.register_buffer("na_values", _stated_missing(encoding))
        # The ONNX exporter would round a plain 2π to float32.
        self.register_buffer("turn", _floats(2 * math.pi))

    def forward(self, X: Tensor) -> Tensor:
        """Return √|w| ∘ [cos, sin](phases), times the projection of a compact rule."""
        self._check(X)
        dtype = X.dtype if X.is_floating_point() else torch.get_default_dtype()
        # Under autocast the product would run in 16 bits, and phases would keep only two digits.
        has_autocast = torch.amp.is_autocast_available(X.device.type)
        with torch.autocast(X.device.type, enabled=False) if has_autocast else nullcontext():
            phases = self._phases(self._used_numbers(X))
            real = torch.promote_types(dtype, torch.float32)
            if phases.dtype.itemsize > real.itemsize:
                # Reduce modulo 2π first, so that the cast spends no digits on whole turns.
                phases = phases - self.turn * torch.round(phases / self.turn)
            phases = phases.to(real)
            features = torch.cat([phases.cos(), phases.sin()], dim=1) * self.amplitudes.to(real)
            if self.projection is not None:
                features = features @ self.projection.to(real)
        return features.to(dtype).reshape(*X.shape[:-1], self.out_features)

    def extra_repr(self) -> str:
        return f"in_features={self.in_features}, out_features={self.out_features}"

    def _check(self, X: Any) -> None:
        if not isinstance(X, Tensor):
            raise SrffError(
                f"FourierFeatures takes a tensor; got a {type(X).__name__}, "
                "so convert it with torch.as_tensor, or call rule.transform"
            )
        if X.ndim == 0 or X.shape[-1] not in self.encoder.widths:
            raise SrffError(
                f"the input has shape {tuple(X.shape)}, but the rule is for {self.in_features} "
                "columns; pass the columns that it was fitted on, in their order"
            )

    def _used_numbers(self, X: Tensor) -> Tensor:
        """Return the rule's columns of X in 2-D, with NaN in place of its stated `na_values`."""
        rows = X.reshape(-1, X.shape[-1]).to(self.nodes.dtype)
        if rows.shape[1] != self.encoder.widths[-1]:
            rows = rows[:, self.encoder.used]
        if self.na_values is None:
            return rows
        # A value such as −99.9 must be rounded as the input has it.
        stated = self.na_values.to(X.dtype) if X.is_floating_point() else self.na_values
        return torch.where((rows[:, :, None] == stated.to(rows.dtype)).any(dim=2), math.nan, rows)

    def _phases(self, rows: Tensor) -> Tensor:
        """Return the phases of rows of the used numbers, with shape (rows, nodes)."""
        numbers = self.encoder(rows)
        if self.curves is None:
            return (numbers * self.column_factors) @ self.nodes.T
        # Each ensemble member has its own curves, and its own run of the nodes.
        members = zip(self.curves(numbers), pairwise(self.curves.groups), strict=True)
        phases = torch.cat([points @ self.nodes[a:b].T for points, (a, b) in members], dim=1)
        return torch.where(self.encoder.refused(rows), math.nan, phases)


def _floats(values: Any) -> Tensor:
    return torch.tensor(np.asarray(values, np.float64))


def _stated_missing(encoding: Encoding) -> Tensor | None:
    """Return a row of `na_values` for each used number, padded with NaN; None if there are none."""
    if not encoding.na_values:
        return None
    table = np.full((encoding.n_inputs, max(map(len, encoding.na_values.values()))), np.nan)
    for row, position in zip(table, encoding.used, strict=True):
        values = na_numbers(encoding.na_values.get(position, ()), table.dtype)
        row[: len(values)] = values
    if not encoding.is_prepared:
        return _floats(table[encoding.origins])
    sizes = [len(_measurements(encoding, i)) for i in range(encoding.n_inputs)]
    return _floats(np.repeat(table, sizes, axis=0))


def _not_numeric_error(encoding: Encoding, position: int) -> SrffError:
    return SrffError(
        f"FourierFeatures takes only numbers, but this rule reads column "
        f"{encoding.label(position)} as {encoding.fitted[position].kind}; use "
        "FeatureDataset(table, rule), or fit a rule to columns that are all numbers"
    )


class _MeanImputer(nn.Module):
    """This encoder serves a rule without `prepare`. It imputes NaN if the rule has means."""

    means: Tensor | None

    def __init__(self, encoding: Encoding) -> None:
        super().__init__()
        if encoding.texts:
            raise _not_numeric_error(encoding, min(encoding.texts))
        self.widths = (encoding.dim,)
        self.register_buffer("means", None if encoding.fills is None else _floats(encoding.fills))

    def forward(self, rows: Tensor) -> Tensor:
        return rows if self.means is None else torch.where(rows.isnan(), self.means, rows)

    def refused(self, rows: Tensor) -> Tensor:
        """Return a column that is true for each row that `rule.transform` would refuse."""
        return ~self(rows).isfinite().all(dim=1, keepdim=True)


class _Measurement(NamedTuple):
    """A `_Measurement` says how one input number is standardised, and what replaces it if missing.

    `sentinels` are values, such as −999, that count as missing.
    """

    centre: float
    spread: float
    imputed: float
    sentinels: Sequence[float] = ()


def _measurements(encoding: Encoding, position: int) -> list[_Measurement]:
    """Return a `_Measurement` for a numeric column, or one for each item of a vector column."""
    column: Any = encoding.fitted[position]
    if column.kind == "numbers":
        return [_Measurement(column.centre, column.spread, column.fill, column.sentinels)]
    if column.kind == "vectors":
        return [_Measurement(centre, column.spread, centre) for centre in column.centres]
    raise _not_numeric_error(encoding, position)


class _NumberEncoder(nn.Module):
    """This encodes the input of a prepared rule, all columns at once.

    The items of a vector lie side by side in the input. Columns that the rule leaves out may be
    there or not, so `widths` has the number of input columns with them and without them.

    Attributes:
        used: the positions, in the full input, of the numbers that the rule reads.
        sentinels: a row for each used number, padded with NaN, of the values that mean missing.
        marks: of shape (used numbers, missing indicators), and 1 where the number, if it is
            missing, sets the indicator.
        order: the permutation that takes [numbers, indicators] to the order of the rule's inputs.
    """

    used: Tensor
    sentinels: Tensor
    centres: Tensor
    factors: Tensor
    imputed: Tensor
    marks: Tensor
    order: Tensor

    def __init__(self, encoding: Encoding) -> None:
        super().__init__()
        self.form, self.refuses_missing = encoding.form, encoding.refuses_missing
        by_column = [_measurements(encoding, i) for i in range(encoding.n_inputs)]
        numbers = [measurement for column in by_column for measurement in column]
        sizes = np.ones(encoding.n_offered, np.intp)
        sizes[list(encoding.used)] = list(map(len, by_column))
        offered = np.repeat(np.arange(encoding.n_offered), sizes)
        used = np.flatnonzero(np.isin(offered, encoding.used))
        self.widths = len(offered), len(used)
        sentinels = np.full((len(used), max(1, *(len(n.sentinels) for n in numbers))), np.nan)
        for row, number in zip(sentinels, numbers, strict=True):
            row[: len(number.sentinels)] = number.sentinels
        # A column that had missing values is followed by an indicator of them.
        is_indicator = encoding.indicators
        marked = np.asarray(encoding.used)[encoding.origins[is_indicator]]
        order = np.argsort(np.argsort(is_indicator, kind="stable"))
        self.register_buffer("used", torch.tensor(used))
        self.register_buffer("order", torch.tensor(order))
        self.register_buffer("marks", _floats(offered[used, None] == marked))
        self.register_buffer("sentinels", _floats(sentinels))
        self.register_buffer("centres", _floats([number.centre for number in numbers]))
        self.register_buffer("factors", _floats([inverse(number.spread) for number in numbers]))
        self.register_buffer("imputed", _floats([number.imputed for number in numbers]))

    def forward(self, rows: Tensor) -> Tensor:
        """Return the encoded rows, or, in the form `READINGS`, the values with NaN if missing."""
        is_missing = self._is_missing(rows)
        if self.form == READINGS:
            return torch.where(is_missing, math.nan, rows)
        values = torch.where(is_missing, self.imputed, rows)
        if self.form == SCALED:
            z = ((values - self.centres) * self.factors).clamp(-_FARTHEST, _FARTHEST)
            values = z / torch.sqrt(1 + (z / CLIP) ** 2)
        else:
            # A column that was constant when it was fitted keeps that value.
            values = torch.where(self.factors > 0, values, self.centres)
        if self.marks.shape[1]:
            indicators = (is_missing.to(values.dtype) @ self.marks).clamp(max=1)
            values = torch.cat([values, indicators], dim=1)[:, self.order]
        return torch.where(self.refused(rows), math.nan, values)

    def refused(self, rows: Tensor) -> Tensor:
        """Return a column that is true for each row that `rule.transform` would refuse."""
        is_bad = rows.isinf() | self._is_missing(rows) if self.refuses_missing else rows.isinf()
        return is_bad.any(dim=1, keepdim=True)

    def _is_missing(self, rows: Tensor) -> Tensor:
        """Return a mask of the used numbers that are NaN or a sentinel."""
        return rows.isnan() | (rows[:, :, None] == self.sentinels).any(dim=2)


class _CurveEmbedding(nn.Module):
    """This computes a learned rule's piecewise-linear embeddings, as `compute.curves` does."""

    sources: Tensor
    is_lookup: Tensor
    first_rows: Tensor
    n_knots: Tensor
    knots: Tensor
    padded_knots: Tensor
    tables: Tensor

    def __init__(self, curves: Curves) -> None:
        super().__init__()
        terms, self.groups = curves.terms, curves.groups.tolist()
        n_knots = np.diff(terms.edges) - EXTRA_ROWS
        # ONNX has no sorted search, so a value is compared with every knot of its term.
        padded = np.full((len(terms), n_knots.max()), np.inf)
        for row, first, count in zip(padded, terms.edges, n_knots, strict=False):
            row[:count] = terms.knots[first : first + count]
        self.register_buffer("sources", torch.tensor(terms.sources))
        self.register_buffer("is_lookup", torch.tensor(terms.is_lookup))
        self.register_buffer("first_rows", torch.tensor(terms.edges[:-1]))
        self.register_buffer("n_knots", torch.tensor(n_knots))
        self.register_buffer("knots", _floats(terms.knots))
        self.register_buffer("padded_knots", _floats(padded))
        self.register_buffer("tables", _floats(curves.tables))

    def forward(self, readings: Tensor) -> Sequence[Tensor]:
        """Return the embedded rows for each ensemble member, each of shape (rows, curves.dim)."""
        values = readings[:, self.sources]
        is_missing = values.isnan()
        values = torch.where(is_missing, 0.0, values)
        # `below` is the table's row for the last knot at or below the value, else the first knot.
        n_below = (values[:, :, None] >= self.padded_knots).sum(dim=2)
        below = self.first_rows + (n_below - 1).clamp(min=0)
        low, high = self.knots[below], self.knots[below + 1]
        is_between = (n_below > 0) & (n_below < self.n_knots) & ~self.is_lookup & ~is_missing
        fraction = torch.where(is_between, values - low, 0.0) / torch.where(
            is_between, high - low, 1
        )
        # A term's last two rows are for a value that its lookup lacks, and for a missing one.
        unseen = self.first_rows + self.n_knots
        below = torch.where(self.is_lookup & (values != low), unseen, below)
        below = torch.where(is_missing, unseen + 1, below)
        start, end = self.tables[:, below], self.tables[:, below + is_between.long()]
        return (start + fraction[:, :, None] * (end - start)).flatten(2).unbind()
