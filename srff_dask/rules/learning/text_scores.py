"""This module scores texts by a linear model of the target, cross-fitted so that none leaks.

The text column says how a text finds its fold. Here each fold's coefficients are fitted, on the
likelihood's own loss with a ridge penalty, from the rows of all other folds.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import minimize

from srff_dask.compute.threads import map_shards
from srff_dask.preprocessing.encoding import Encoding
from srff_dask.preprocessing.kinds.text import Text, texts_in, tokens_of
from srff_dask.rules.learning import settings
from srff_dask.rules.learning.likelihoods import Likelihood, Loss
from srff_dask.rules.learning.linear import Batch, Linear, bypassed


def scored_text(
    column: Any, rows: Batch, likelihood: Likelihood, is_held: np.ndarray | None
) -> Text:
    """Return the column with scores in place of its directions. `rows.X` holds its cells.

    Rows that are marked as `is_held` choose the penalty, and are in no fold's fit. Without that
    mark, some folds choose it.
    """
    texts, owners = texts_in(rows.X)
    # The rows are in the order of their hashes, so the first ones are a random sample.
    count = np.searchsorted(
        np.cumsum(np.array([*map(len, texts)])[owners]), settings.TEXT_CHARACTERS
    )
    rows, is_held = rows[:count], None if is_held is None else is_held[:count]
    distinct, owners = np.unique(owners[:count], return_inverse=True)
    tokens = tokens_of([texts[i] for i in distinct])
    n_outputs, is_present = len(likelihood.start), tokens.n_words[owners] > 0
    n_folds = settings.TEXT_FOLDS if n_outputs <= settings.FEW_TEXT_OUTPUTS else settings.FOLDS
    most = min(settings.MOST_TOKENS, settings.MOST_TEXT_COEFFICIENTS // (n_folds * n_outputs))
    column = replace(Text.of_vocabulary(tokens, most), gap_share=column.gap_share)
    weights = rows.weights / rows.weights.mean()
    rows = Batch(column.tf_idf(tokens)[owners], likelihood.winsorised(rows.Y), weights)
    folds = tokens.identities[owners] % n_folds
    is_fitted = is_present if is_held is None else is_present & ~is_held
    is_held = folds < settings.TEXT_CHOOSING_SHARE * n_folds if is_held is None else is_held
    penalty = _best_penalty(rows[is_fitted & ~is_held], rows[is_present & is_held], likelihood)

    def fitted(fold: int) -> np.ndarray:
        # A warm start would carry a trace of the fold's own targets.
        return _coefficients(rows[is_fitted & (folds != fold)], likelihood, penalty)

    found = np.array(map_shards(fitted, range(n_folds)))
    # The copies of a text share its fold, so none of their targets reaches its score. A frequent
    # text is therefore also read as a category, whose own effect can be learned.
    identities, counts = np.unique(tokens.identities[owners][is_present], return_counts=True)
    frequent = identities[counts >= settings.RARE_COUNT]
    return column.projecting(found[:, :-1], found[:, -1], tokens, frequent)


def _best_penalty(training: Batch, held: Batch, likelihood: Likelihood) -> float:
    """Try the penalties from the largest down, and return the one with the least held-out loss."""
    best, least, found = settings.TEXT_PENALTIES[0], np.inf, None
    for penalty in settings.TEXT_PENALTIES:
        found = _coefficients(training, likelihood, penalty, found)
        outputs = likelihood.start + held.X @ found[:-1] + found[-1]
        if (loss := held.weights @ likelihood.loss(outputs, held.Y)) < least:
            best, least = penalty, loss
        elif penalty <= settings.USUAL_TEXT_PENALTY:
            break
    return best


def _coefficients(
    rows: Batch, likelihood: Likelihood, penalty: float, start: np.ndarray | None = None
) -> np.ndarray:
    """Return coefficients of shape (tokens + 1, outputs), with the intercepts in the last row."""
    import scipy.sparse

    X = scipy.sparse.hstack([rows.X, np.ones((len(rows), 1))], format="csr")
    constant = np.tile(likelihood.start, (len(rows), 1))
    # This is a diagonal preconditioner. In these units the loss has about the same curvature along
    # every coefficient, so L-BFGS needs few steps.
    curvatures = (X * X).T @ (rows.weights * likelihood.curvature(constant, rows.Y))
    units = (curvatures + penalty)[:, None] ** -0.5

    def objective(flat: np.ndarray) -> tuple[Any, np.ndarray]:
        found = units * flat.reshape(len(units), -1)
        outputs = constant + X @ found
        loss = rows.weights @ likelihood.loss(outputs, rows.Y) + penalty / 2 * np.vdot(found, found)
        by_outputs = rows.weights[:, None] * likelihood.gradient(outputs, rows.Y)
        return loss, (units * (X.T @ by_outputs + penalty * found)).ravel()

    first = np.zeros((len(units), len(likelihood.start))) if start is None else start / units
    options = {"maxiter": settings.TEXT_STEPS, "maxcor": 5, "ftol": settings.TEXT_TOLERANCE}
    found = minimize(objective, first.ravel(), jac=True, method="L-BFGS-B", options=options)
    return units * found.x.reshape(first.shape)


@dataclass(frozen=True, eq=False)
class Shortcut(Loss):
    """A `Shortcut` is a skip connection, which adds the texts' scores straight to the outputs.

    A small network can pass a few scores through, but not one for each of dozens of classes. As a
    `Loss`, this is what the network trains on: the likelihood's loss with the scores added.

    Attributes:
        bypass: the factor of each reading that is a score, and 0 for the others.
        coefficients: shape (scores, outputs), for the readings times those factors.
    """

    likelihood: Likelihood
    bypass: np.ndarray
    coefficients: np.ndarray

    @staticmethod
    def fitted(encoding: Encoding, rows: Batch, likelihood: Likelihood) -> "Shortcut | None":
        """Return the best weighted sum of the texts' scores, if they have many outputs."""
        if (
            not encoding.is_prepared
            or (n_outputs := len(likelihood.start)) <= settings.FEW_TEXT_OUTPUTS
        ):
            return None
        if not (texts := [i for i in encoding.used if encoding.offered[i].is_text]):
            return None
        is_score = np.zeros(encoding.dim)
        for first in np.searchsorted(encoding.owners, texts) + 1:
            is_score[first : first + n_outputs] = 1
        rows = rows[: settings.SOLVED_ROWS]
        scores = bypassed(rows.X, is_score).reshape(len(rows), len(texts), n_outputs)
        Y, weights = likelihood.winsorised(rows.Y), rows.weights / rows.weights.sum()

        def objective(shares: np.ndarray) -> tuple[Any, np.ndarray]:
            outputs = likelihood.start + shares @ scores
            by_outputs = weights[:, None] * likelihood.gradient(outputs, Y)
            return weights @ likelihood.loss(outputs, Y), np.einsum("itk,ik->t", scores, by_outputs)

        shares = minimize(objective, np.zeros(len(texts)), jac=True, method="L-BFGS-B").x
        # The rule's features have a norm of 1 for each row, and so do these on average.
        factor = (len(rows) / max(np.vdot(scores, scores), 1e-12)) ** 0.5
        coefficients = np.kron(shares[:, None], np.eye(n_outputs)) / factor
        return Shortcut(likelihood, factor * is_score, coefficients)

    def outputs(self, rows: Batch) -> np.ndarray:
        """Return what the scores add to the outputs of these rows."""
        return bypassed(rows.X, self.bypass) @ self.coefficients

    def attached(self, linear: Linear) -> Linear:
        """Return a model that has learned what is left, with the skip connection added."""
        whole = Linear.at(linear.rule, np.vstack([linear.learned, self.coefficients]))
        return replace(whole, bypass=self.bypass)

    @property
    def start(self) -> np.ndarray:
        return self.likelihood.start

    def loss(self, outputs: np.ndarray, Y: np.ndarray) -> np.ndarray:
        """Return each row's loss. Y holds the targets, and then the `outputs` of the scores."""
        count = outputs.shape[1]
        return self.likelihood.loss(outputs + Y[:, -count:], Y[:, :-count])

    def gradient(self, outputs: np.ndarray, Y: np.ndarray) -> np.ndarray:
        count = outputs.shape[1]
        return self.likelihood.gradient(outputs + Y[:, -count:], Y[:, :-count])
