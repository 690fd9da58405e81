"""This module builds nodes whose rotations are sign flips and Walsh–Hadamard transforms.

A frame of size B pads a row with zeros to B coordinates and rotates it there, which gives B
directions that are exact for quadratics. B need not be a power of two: each round transforms a
window of the largest power of two that fits, and the windows overlap. Padding to a power of two
instead would leave most widths with part of a basis, and several times the error.
"""

from dataclasses import dataclass

import numpy as np

from srff_dask.theory.quadrature.spherical_radial import radial_rule

# Smaller Hadamard rotations reach too few distinct directions to pass for uniformly random ones.
_SMALLEST_FRAME = 64
# This is the most rounds that `windows` gives. `flips` always has this many rows.
_MOST_ROUNDS = 7


@dataclass(frozen=True, eq=False)
class HadamardNodes:
    """Node i·M_S + j is radii[i, j] times direction j, counted through the frames in order.

    `flips` holds ±1, with a row for each round and a column for each coordinate of each frame.
    A tuned rule adds `axes` · `corrections`, of shapes (d, rank) and (rank, M), to the nodes.
    """

    dim: int
    frame_sizes: np.ndarray
    flips: np.ndarray
    radii: np.ndarray
    axes: np.ndarray | None = None
    corrections: np.ndarray | None = None

    def __post_init__(self) -> None:
        # The compiled transform checks no index, so a damaged saved rule must stop here.
        sizes, n_directions = self.frame_sizes, self.radii.shape[1]
        if (
            sizes.min() < self.dim
            or not sizes[:-1].sum() < n_directions <= sizes.sum()
            or self.flips.shape != (_MOST_ROUNDS, sizes.sum())
        ):
            raise ValueError("the frames, flips and radii do not fit together")
        if self.axes is not None or self.corrections is not None:
            axes, corrections = np.asarray(self.axes, float), np.asarray(self.corrections, float)
            is_finite = np.isfinite(axes).all() and np.isfinite(corrections).all()
            rank = axes.size // self.dim
            if not is_finite or (axes.shape, corrections.shape) != (
                (self.dim, rank),
                (rank, self.radii.size),
            ):
                raise ValueError("the axes and corrections do not fit the nodes")

    @property
    def shape(self) -> tuple[int, int]:
        return self.radii.size, self.dim

    def dense(self) -> np.ndarray:
        """Return the nodes as an M × d matrix."""
        n_directions = self.radii.shape[1]
        directions, first = [], 0
        for size in self.frame_sizes.tolist():
            # A direction is a row of the rotation: a unit vector sent through it backwards.
            vectors = np.eye(min(size, n_directions - first), size)
            length, starts = windows(size)
            for round_, start in reversed(list(enumerate(starts))):
                window = slice(start, start + length)
                flips = self.flips[round_, first : first + size][window]
                vectors[:, window] = _walsh_hadamard(vectors[:, window]) * flips
            directions.append(vectors[:, : self.dim])
            first += size
        nodes = (self.radii[:, :, None] * np.vstack(directions)).reshape(self.shape)
        return nodes if self.axes is None else nodes + (self.axes @ self.corrections).T


def windows(frame_size: int) -> tuple[int, tuple[int, ...]]:
    """Return the length of a frame's Hadamard transforms, and where each round's window starts.

    Saved rules do not hold these numbers, so they must never change.
    """
    length = 1 << (frame_size.bit_length() - 1)
    last = frame_size - length
    if last == 0:
        return length, (0, 0, 0)
    return length, (last, 0, last // 2, last, 0, last // 2, last)


def hadamard_frames(
    rng: np.random.Generator, dim: int, n_directions: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the sizes and the sign flips of frames that hold this many directions.

    Each frame has at least `dim` coordinates, and the last grows to take any remainder.
    """
    size = max(dim, min(_SMALLEST_FRAME, n_directions))
    sizes = np.full(max(1, n_directions // size), size)
    sizes[-1] += max(0, n_directions - sizes.sum())
    return sizes, rng.choice(np.array([-1, 1], dtype=np.int8), (_MOST_ROUNDS, sizes.sum()))


def hadamard_rule(
    rng: np.random.Generator, dim: int, count: int, radial_nodes: int
) -> tuple[HadamardNodes, np.ndarray]:
    """Return the nodes and weights of sr-sorf, with `count` nodes on `radial_nodes` shells."""
    n_directions = count // radial_nodes
    sizes, flips = hadamard_frames(rng, dim, n_directions)
    # A padded row lives in its frame's dimension, so that is the radial rule's dimension too.
    shells = {size: radial_rule(size, radial_nodes) for size in set(sizes.tolist())}
    radii, weights = (
        np.repeat([shells[size][part] for size in sizes], sizes, axis=0)[:n_directions].T
        for part in (0, 1)
    )
    return HadamardNodes(dim, sizes, flips, radii), weights.ravel() / n_directions


def _walsh_hadamard(vectors: np.ndarray) -> np.ndarray:
    """Return the orthonormal transform of each row, by H_{ab} = H_a ⊗ H_b."""
    from scipy.linalg import hadamard

    count, length = vectors.shape
    outer = 1 << (length.bit_length() // 2)
    grid = vectors.reshape(count, outer, length // outer)
    product = hadamard(outer, float) @ grid @ hadamard(length // outer, float)
    return product.reshape(count, length) / np.sqrt(length)
