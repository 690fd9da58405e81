"""These compiled loops make one step of descent: the forward pass, backward pass and update.

An ensemble member gives Σ a cos⟨ω, e⟩ + b sin⟨ω, e⟩ over its nodes, where e is the embedding of a
row. `weights` has a row [ω, a, b] for each node, with an a and a b for each output. `embedding`
holds the parameters of the embedding table: a row for each row of the table, and then a row for
each term, which starts with the logarithm of that term's scale.
"""

import numpy as np

from srff_dask.compute.curves import write_points
from srff_dask.compute.elementary import write_cos_sin
from srff_dask.compute.jit import compiled, compiled_sum, wide_vectors

# Subnormal numbers are a hundred times slower, so a decaying sum is cut off here.
_TINY = 1e-20


@compiled
def write_table(
    edges: np.ndarray,
    start: np.ndarray,
    memory: np.ndarray,
    gain: np.ndarray,
    embedding: np.ndarray,
    table: np.ndarray,
) -> None:
    """Write table = scale · (start + x), where x[i] = memory[i] · x[i − 1] + gain[i] · e[i].

    If e, the `embedding`, is white noise, x is an Ornstein–Uhlenbeck process along each curve.
    """
    running = np.zeros(table.shape[1], table.dtype)
    for term in range(len(edges) - 1):
        scale = np.exp(embedding[len(table) + term, 0])
        for i in range(edges[term], edges[term + 1]):
            for k in range(len(running)):
                running[k] = memory[i] * running[k] + gain[i] * embedding[i, k]
                table[i, k] = scale * (start[i, k] + running[k])


@compiled
def drop_inputs(
    places: np.ndarray,
    edges: np.ndarray,
    rare_dropout: np.ndarray,
    chance: float,
    draws: np.ndarray,
) -> None:
    """Apply input dropout to `places`, in place, using one uniform number of `draws` for each.

    A cell becomes missing with probability `chance`, or unseen with its value's `rare_dropout`.
    Those are the last row of its term in the table, and the row before it.
    """
    for row in range(len(places)):
        for term in range(places.shape[1]):
            draw, size = draws[row * places.shape[1] + term], edges[term + 1] - edges[term]
            if draw < chance:
                places[row, term] = size - 1
            elif 1 - draw < rare_dropout[edges[term] + int(places[row, term])]:
                places[row, term] = size - 2


@compiled
def forward(
    places: np.ndarray,
    edges: np.ndarray,
    table: np.ndarray,
    weights: np.ndarray,
    points: np.ndarray,
    features: np.ndarray,
) -> np.ndarray:
    """Return the outputs, of shape (rows, outputs), and fill `points` and `features`."""
    write_points(places, edges, table, points)
    nodes, coefficients = _parts(weights, points.shape[1])
    write_cos_sin(np.dot(points, nodes.T), np.ones(len(weights), weights.dtype), features)
    if coefficients.shape[1] == 1:
        return np.dot(features, coefficients.reshape(-1)).reshape(-1, 1)
    return np.dot(features, coefficients)


@compiled_sum
def backward(
    points: np.ndarray, features: np.ndarray, weights: np.ndarray, by_outputs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the gradients by the weights and by the points."""
    wide_vectors()
    (n_rows, n_outputs), count, dim = by_outputs.shape, len(weights), points.shape[1]
    nodes, coefficients = _parts(weights, dim)
    if n_outputs == 1:
        by_coefficients = np.dot(by_outputs.reshape(-1), features).reshape(-1, 1)
        by_features = coefficients.reshape(1, -1)
    else:
        by_coefficients = np.dot(features.T, by_outputs)
        by_features = np.dot(by_outputs, coefficients.T)
    by_phases = np.empty((n_rows, count), weights.dtype)
    for row in range(n_rows):
        # With one output, a row's own gradient factors out, which saves a pass.
        at, factor = (0, by_outputs[row, 0]) if n_outputs == 1 else (row, weights.dtype.type(1))
        cosines, sines, slopes = features[row], features[row, count:], by_phases[row]
        by_cosines, by_sines = by_features[at], by_features[at, count:]
        for node in range(count):
            slopes[node] = factor * (
                by_sines[node] * cosines[node] - by_cosines[node] * sines[node]
            )
    by_nodes, by_weights = np.dot(by_phases.T, points), np.empty_like(weights)
    for node in range(count):
        for column in range(dim):
            by_weights[node, column] = by_nodes[node, column]
        for k in range(n_outputs):
            by_weights[node, dim + k] = by_coefficients[node, k]
            by_weights[node, dim + n_outputs + k] = by_coefficients[count + node, k]
    return by_weights, np.dot(by_phases, nodes)


@compiled
def embedding_gradient(
    places: np.ndarray,
    edges: np.ndarray,
    memory: np.ndarray,
    gain: np.ndarray,
    embedding: np.ndarray,
    points: np.ndarray,
    by_points: np.ndarray,
) -> np.ndarray:
    """Return the gradient by the embedding, back through `write_points` and `write_table`."""
    out, n_rows, width = np.zeros_like(embedding), edges[-1], embedding.shape[1]
    for row in range(len(places)):
        for term in range(places.shape[1]):
            whole = int(places[row, term])
            fraction, below = places[row, term] - np.float32(whole), edges[term] + whole
            above, by_scale = below + (fraction > 0), out[n_rows + term, 0]
            for k in range(width):
                by_point = by_points[row, term * width + k]
                out[above, k] += fraction * by_point
                out[below, k] += by_point - fraction * by_point
                by_scale += by_point * points[row, term * width + k]
            out[n_rows + term, 0] = by_scale
    running = np.zeros(width, embedding.dtype)
    for term in range(len(edges) - 1):
        scale = np.exp(embedding[n_rows + term, 0])
        for i in range(edges[term + 1] - 1, edges[term] - 1, -1):
            for k in range(width):
                total = running[k] + out[i, k]
                out[i, k] = scale * gain[i] * total
                running[k] = memory[i] * total if abs(total) > _TINY else 0
    return out


@compiled
def update(
    values: np.ndarray,
    direction: np.ndarray,
    rules: np.ndarray,
    rate: float,
    average: np.ndarray,
    share: float,
) -> None:
    """Take one step on flat arrays, and move the running average this `share` of the way.

    `rules` has two rows: each value's multiple of the rate, and its L1 penalty.
    """
    wide_vectors()
    strides, penalties = rules[0], rules[1]
    step, part = np.float32(rate), np.float32(share)
    for i in range(len(values)):
        value = values[i] - step * strides[i] * direction[i]
        limit = step * strides[i] * penalties[i] + np.float32(_TINY)
        values[i] = value - min(max(value, -limit), limit)
        mean = average[i] + part * (values[i] - average[i])
        average[i] = mean if abs(mean) > np.float32(_TINY) else np.float32(0)


@compiled
def _parts(weights: np.ndarray, dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes, and the coefficients of all cosines and then of all sines."""
    count, n_outputs = len(weights), (weights.shape[1] - dim) // 2
    nodes = np.empty((count, dim), weights.dtype)
    coefficients = np.empty((2 * count, n_outputs), weights.dtype)
    for node in range(count):
        source, target = weights[node], nodes[node]
        for column in range(dim):
            target[column] = source[column]
        for k in range(n_outputs):
            coefficients[node, k] = source[dim + k]
            coefficients[count + node, k] = source[dim + n_outputs + k]
    return nodes, coefficients
