"""The loops of one step of tuning, each fused into a single pass."""

import numpy as np

from srff_dask.compute.elementary import fast_exp
from srff_dask.compute.jit import compiled, wide_vectors

# Lower exponents are raised to this, since products with their values could be subnormal.
LEAST_EXPONENT = -50.0


@compiled
def write_overlaps(
    products: np.ndarray,
    row_halves: np.ndarray,
    column_halves: np.ndarray,
    multiples: np.ndarray,
    shares: np.ndarray,
    out: np.ndarray,
) -> None:
    """With e± = exp(multiple · (±product − row half − column half)), sums over the components.

    out[0] = Σ share (e₊ + e₋) and out[1] = Σ share · multiple (e₊ + e₋). The products are replaced
    by Σ share · multiple (e₊ − e₋).
    """
    wide_vectors()
    least, zero = products.dtype.type(LEAST_EXPONENT), products.dtype.type(0)
    source = np.empty_like(column_halves)
    for row in range(products.shape[0]):
        values, slopes, differences, own = out[0, row], out[1, row], products[row], row_halves[row]
        for column in range(len(source)):
            source[column] = differences[column]
            values[column] = slopes[column] = differences[column] = zero
        for component in range(len(multiples)):
            multiple, share = multiples[component], shares[component]
            for column in range(len(source)):
                halves = own + column_halves[column]
                near = share * fast_exp(min(max(multiple * (source[column] - halves), least), zero))
                far = share * fast_exp(min(max(-multiple * (source[column] + halves), least), zero))
                values[column] += near + far
                slopes[column] += multiple * (near + far)
                differences[column] += multiple * (near - far)


@compiled
def write_phase_gradients(
    features: np.ndarray, by_features: np.ndarray, by_phases: np.ndarray, by_logs: np.ndarray
) -> None:
    """The chain rule from cosines and sines back to their phases and their log amplitudes."""
    wide_vectors()
    count = len(by_logs)
    for row in range(len(features)):
        cosines, sines = features[row, :count], features[row, count:]
        by_cosines, by_sines = by_features[row, :count], by_features[row, count:]
        target = by_phases[row]
        for node in range(count):
            target[node] = by_sines[node] * cosines[node] - by_cosines[node] * sines[node]
        for node in range(count):
            by_logs[node] += by_cosines[node] * cosines[node] + by_sines[node] * sines[node]


@compiled
def adam_direction(
    gradient: np.ndarray, mean: np.ndarray, squares: np.ndarray, constants: np.ndarray
) -> None:
    """Update both running averages, and put mean / √squares, held to ±1, in place of the gradient.

    `constants` are the new gradient's share in each average, and the factor that unbiases the
    squares.
    """
    wide_vectors()
    mean_share, squares_share, unbiasing = constants[0], constants[1], constants[2]
    one, tiny = gradient.dtype.type(1), gradient.dtype.type(1e-30)
    for i in range(len(gradient)):
        mean[i] += mean_share * (gradient[i] - mean[i])
        squares[i] += squares_share * (gradient[i] * gradient[i] + tiny - squares[i])
        gradient[i] = min(max(mean[i] / np.sqrt(squares[i] * unbiasing), -one), one)
