"""This module computes the phases of Hadamard nodes, in O(d log d) operations a row.

Rows are interleaved, one to a lane of a 64-byte vector, so that every butterfly is a whole
vector operation, whatever its stride.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from srff_dask.compute.jit import compiled, cpu_features, intrinsic, wide_vectors
from srff_dask.theory.quadrature.hadamard import HadamardNodes, windows

_VECTOR_BYTES = 64
# The short strides are finished within this many vectors, 16 KB, while those are in L1 cache.
_CACHED_VECTORS = 256
# A product with a correction sums into this many vectors. Without AVX-512, the registers hold only
# the second number of them at once. The sums are the same either way.
_GROUP, _NARROW_GROUP = 16, 4


class HadamardProjection:
    """This computes nodes · (x ∘ column_factors) for Hadamard nodes, in one precision."""

    def __init__(self, nodes: HadamardNodes, column_factors: np.ndarray, dtype: np.dtype) -> None:
        self._column_factors = column_factors.astype(dtype)
        self._radii = np.ascontiguousarray(nodes.radii, dtype=dtype)
        self._sizes = nodes.frame_sizes.astype(np.int64)
        self._lengths = np.zeros_like(self._sizes)
        self._starts = np.full((len(self._sizes), len(nodes.flips)), -1)
        for frame, size in enumerate(self._sizes.tolist()):
            self._lengths[frame], starts = windows(size)
            self._starts[frame, : len(starts)] = starts
        # The flips also carry the factor that makes each transform orthonormal.
        self._flips = (nodes.flips / np.sqrt(np.repeat(self._lengths, self._sizes))).astype(dtype)
        axes, corrections = nodes.axes, nodes.corrections
        if axes is None or corrections is None:
            axes, corrections = np.zeros((nodes.dim, 0)), np.zeros((0, nodes.radii.size))
        # The products below run over whole groups of columns, so they may read this far beyond.
        self._axes = np.pad(axes, ((0, 0), (0, -axes.shape[1] % _GROUP))).astype(dtype, order="C")
        self._corrections = np.pad(corrections, ((0, 0), (0, _GROUP))).astype(dtype, order="C")

    def __call__(self, rows: np.ndarray, phases: np.ndarray) -> None:
        frames = self._sizes, self._lengths, self._starts, self._flips
        low_rank = self._axes, self._corrections
        _project(rows, self._column_factors, *frames, self._radii, *low_rank, phases)


def _vector_pointer(context: Any, builder: Any, kind: Any, array: Any, offset: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    element = context.get_data_type(kind.dtype)
    vector = ir.VectorType(element, _VECTOR_BYTES * 8 // kind.dtype.bitwidth)
    return builder.bitcast(builder.gep(data, [offset]), vector.as_pointer())


def _lane_numbers(values: Any) -> Any:
    values = list(values)
    return ir.Constant(ir.VectorType(ir.IntType(32), len(values)), values)


def _in_all_lanes(builder: Any, data: Any, index: Any, like: Any) -> Any:
    first = builder.insert_element(
        like, builder.load(builder.gep(data, [index])), ir.IntType(32)(0)
    )
    return builder.shuffle_vector(first, first, _lane_numbers([0] * like.type.count))


@intrinsic
def _add_products(_: Any, source: Any, matrix: Any, column: Any, target: Any, first: Any) -> Any:
    """Add Σ_i source[i] · matrix[i, column + j] to vector `first` + j, for a group of j."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        factors = context.make_array(matrix)(context, builder, arguments[1])
        height, width = cgutils.unpack_tuple(builder, factors.shape)
        number, lanes = height.type, _VECTOR_BYTES * 8 // source.dtype.bitwidth

        def vector(kind: Any, array: Any, index: Any) -> Any:
            return _vector_pointer(context, builder, kind, array, builder.mul(index, number(lanes)))

        count = _GROUP if "+avx512f" in cpu_features(context) else _NARROW_GROUP
        for group in (range(start, start + count) for start in range(0, _GROUP, count)):
            places = [
                vector(target, arguments[3], builder.add(arguments[4], number(j))) for j in group
            ]
            sums = [cgutils.alloca_once_value(builder, builder.load(p, align=1)) for p in places]
            kind = sums[0].type.pointee
            name = f"llvm.fmuladd.v{lanes}f{source.dtype.bitwidth}"
            fma = cgutils.get_or_insert_function(
                builder.module, ir.FunctionType(kind, [kind] * 3), name
            )
            with cgutils.for_range(builder, height) as loop:
                value = builder.load(vector(source, arguments[0], loop.index), align=1)
                row = builder.gep(
                    factors.data, [builder.add(builder.mul(loop.index, width), arguments[2])]
                )
                for j, total in zip(group, sums, strict=True):
                    factor = _in_all_lanes(builder, row, number(j), value)
                    builder.store(builder.call(fma, [value, factor, builder.load(total)]), total)
            for place, total in zip(places, sums, strict=True):
                builder.store(builder.load(total), place, align=1)

    return types.void(source, matrix, types.intp, target, types.intp), generate


@intrinsic(prefer_literal=True)
def _butterfly(_: Any, work: Any, first: Any, stride: Any, radix: Any, factors: Any) -> Any:
    """Transform `radix` vectors of `work`, `stride` apart, after scaling them by any factors."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        array, start, step, _, scales = arguments
        lanes = _VECTOR_BYTES * 8 // work.dtype.bitwidth
        pointers, values = [], []
        for i in range(radix.literal_value):
            index = builder.add(start, builder.mul(step, step.type(i)))
            offset = builder.mul(index, index.type(lanes))
            pointers.append(_vector_pointer(context, builder, work, array, offset))
            value = builder.load(pointers[-1], align=1)
            if factors is not types.none:
                data = context.make_array(factors)(context, builder, scales).data
                value = builder.fmul(value, _in_all_lanes(builder, data, index, value))
            values.append(value)
        for _ in range(len(values).bit_length() - 1):
            pairs = list(zip(values[::2], values[1::2], strict=True))
            values = [builder.fadd(*p) for p in pairs] + [builder.fsub(*p) for p in pairs]
        for pointer, value in zip(pointers, values, strict=True):
            builder.store(value, pointer, align=1)

    return types.void(work, types.intp, types.intp, radix, factors), generate


@intrinsic
def _transpose(
    _: Any, source: Any, at: Any, step: Any, target: Any, to: Any, target_step: Any
) -> Any:
    """Copy a square of lanes × lanes values, transposed. Offsets and row steps count values."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        lanes = _VECTOR_BYTES * 8 // source.dtype.bitwidth
        half = lanes // 2

        def row(kind: Any, i: int, array: Any, start: Any, step: Any) -> Any:
            offset = builder.add(start, builder.mul(step, step.type(i)))
            return _vector_pointer(context, builder, kind, array, offset)

        rows = [builder.load(row(source, i, *arguments[:3]), align=1) for i in range(lanes)]
        zips = [
            _lane_numbers(start + i // 2 + i % 2 * lanes for i in range(lanes))
            for start in (0, half)
        ]
        for _ in range(lanes.bit_length() - 1):
            rows = [
                builder.shuffle_vector(rows[i], rows[i + half], order)
                for i in range(half)
                for order in zips
            ]
        for i, value in enumerate(rows):
            builder.store(value, row(target, i, *arguments[3:]), align=1)

    return types.void(source, types.intp, types.intp, target, types.intp, types.intp), generate


@compiled
def _passes(work: np.ndarray, begin: int, end: int, stride: int) -> None:
    """Run the stages of the transform of vectors `begin` to `end`, from this stride up."""
    while stride < end - begin:
        radix = min(8, (end - begin) // stride)
        for group in range(begin, end, radix * stride):
            for first in range(group, group + stride):
                if radix == 8:
                    _butterfly(work, first, stride, 8, None)
                elif radix == 4:
                    _butterfly(work, first, stride, 4, None)
                else:
                    _butterfly(work, first, stride, 2, None)
        stride *= radix


@compiled
def _flip_and_transform(work: np.ndarray, flips: np.ndarray, start: int, length: int) -> None:
    """Multiply one window of `work` by its sign flips, and transform it in place."""
    span = min(length, _CACHED_VECTORS)
    for begin in range(start, start + length, span):
        if span >= 8:
            for first in range(begin, begin + span, 8):
                _butterfly(work, first, 1, 8, flips)
            _passes(work, begin, begin + span, 8)
        else:
            for first in range(begin, begin + span):
                _butterfly(work, first, 1, 1, flips)
            _passes(work, begin, begin + span, 1)
    _passes(work, start, start + length, span)


@compiled
def _copy_transposed(source: np.ndarray, target: np.ndarray, height: int, width: int) -> None:
    """Set target[:width, :height] = source[:height, :width].T. Rows must be contiguous."""
    lanes = _VECTOR_BYTES // source.itemsize
    step, target_step = source.strides[0] // source.itemsize, target.strides[0] // source.itemsize
    for i in range(0, height, lanes):
        for j in range(0, width, lanes):
            if i + lanes <= height and j + lanes <= width:
                _transpose(source, i * step + j, step, target, j * target_step + i, target_step)
            else:
                for row in range(i, min(i + lanes, height)):
                    for column in range(j, min(j + lanes, width)):
                        target[column, row] = source[row, column]


@compiled
def _project(
    rows: np.ndarray,
    column_factors: np.ndarray,
    sizes: np.ndarray,
    lengths: np.ndarray,
    starts: np.ndarray,
    flips: np.ndarray,
    radii: np.ndarray,
    axes: np.ndarray,
    corrections: np.ndarray,
    phases: np.ndarray,
) -> None:
    """Write the rows' phases: each frame's rotation times the radii, plus the correction."""
    wide_vectors()
    lanes = _VECTOR_BYTES // rows.itemsize
    dim, (n_shells, n_directions) = rows.shape[1], radii.shape
    room = sizes.max() + _GROUP
    count = axes.shape[1] + room * min(n_shells, 2)
    memory = np.zeros((count + 1) * lanes, dtype=rows.dtype)
    skip = (_VECTOR_BYTES - np.intp(memory.ctypes.data) % _VECTOR_BYTES) // rows.itemsize
    vectors = memory[skip : skip + count * lanes].reshape(-1, lanes)
    along, work = vectors[: axes.shape[1]], vectors[axes.shape[1] :]
    for top in range(0, len(rows), lanes):
        height = min(lanes, len(rows) - top)
        first = 0
        for frame, size in enumerate(sizes):
            _copy_transposed(rows[top:, 0:], work[:, 0:], height, dim)
            for column in range(dim):
                _butterfly(work, column, 1, 1, column_factors)
            work[dim : size + _GROUP] = 0
            if frame == 0:
                along[:] = 0
                for axis in range(0, len(along), _GROUP):
                    _add_products(work, axes, axis, along, axis)
            for round_, start in enumerate(starts[frame]):
                if start >= 0:
                    _flip_and_transform(work, flips[round_, first:], start, lengths[frame])
            wanted = min(size, n_directions - first)
            for shell in range(n_shells):
                # The last shell is scaled in place, and the others in a copy.
                own, node = (
                    work if shell == n_shells - 1 else work[room:],
                    shell * n_directions + first,
                )
                for direction in range(wanted + _GROUP if shell < n_shells - 1 else 0):
                    for lane in range(lanes):
                        own[direction, lane] = work[direction, lane]
                own_radii = radii[shell, first:]
                for group in range(0, wanted, _GROUP):
                    for direction in range(group, min(group + _GROUP, wanted)):
                        _butterfly(own, direction, 1, 1, own_radii)
                    _add_products(along, corrections, node + group, own, group)
                _copy_transposed(own[:, 0:], phases[top:, node:], wanted, height)
            first += size
