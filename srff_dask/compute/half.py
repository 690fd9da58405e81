"""Rounding to float16 in compiled loops. numba has no such type, so they store its bits."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from srff_dask.compute.jit import compiled, intrinsic, wide_vectors

HALF = np.dtype(np.float16)
_SINGLE, _WORD, _SHORT = ir.FloatType(), ir.IntType(32), ir.IntType(16)
# float16 has 13 fraction bits fewer than float32, and an exponent bias that is 112 lower.
_DROPPED_BITS, _BIAS_GAP = 13, 112
_INFINITY_BITS = 0x7C00


def computing_dtype(dtype: np.dtype) -> np.dtype:
    """The precision in which features of this dtype are computed."""
    return np.promote_types(dtype, np.float32)


def as_bits(out: np.ndarray) -> np.ndarray:
    """The array as a compiled loop can write to it, with `stored`."""
    return out.view(np.uint16) if out.dtype == HALF else out


def _converts_in_hardware(context: Any) -> bool:
    """Elsewhere LLVM would call a library function that numba does not link, and abort."""
    try:
        triple, _, features = context.codegen().magic_tuple()
        return triple.startswith(("aarch64", "arm64")) or "+f16c" in features.split(",")
    except (AttributeError, TypeError, ValueError):  # a numba that describes its CPU otherwise
        return False


def _rounded_by_integers(builder: Any, value: Any) -> Any:
    """The bits of the float16 nearest to a finite float32, ties to even, without a branch."""
    bits = builder.bitcast(value, _WORD)
    size = builder.and_(bits, _WORD(0x7FFFFFFF))
    is_odd = builder.and_(builder.lshr(size, _WORD(_DROPPED_BITS)), _WORD(1))
    offset = _WORD((1 << _DROPPED_BITS - 1) - 1 - (_BIAS_GAP << 23))
    normal = builder.lshr(builder.add(builder.add(size, offset), is_odd), _WORD(_DROPPED_BITS))
    overflows = builder.icmp_signed(">", normal, _WORD(_INFINITY_BITS))
    normal = builder.select(overflows, _WORD(_INFINITY_BITS), normal)
    # The last bit of ½ is float16's smallest step, so adding ½ does the rounding.
    shifted = builder.fadd(builder.bitcast(size, _SINGLE), _SINGLE(0.5))
    subnormal = builder.sub(builder.bitcast(shifted, _WORD), builder.bitcast(_SINGLE(0.5), _WORD))
    is_small = builder.icmp_signed("<", size, _WORD(_BIAS_GAP + 1 << 23))
    sign = builder.lshr(builder.xor(bits, size), _WORD(16))
    return builder.trunc(builder.or_(sign, builder.select(is_small, subnormal, normal)), _SHORT)


@intrinsic
def stored(_: Any, value_type: Any, out_type: Any) -> Any:
    """The value as an element of `out`. float16 is always rounded from float32."""
    is_half = out_type.dtype == types.uint16

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        real = types.float32 if is_half else out_type.dtype
        value = context.cast(builder, arguments[0], value_type, real)
        if not is_half:
            return value
        if _converts_in_hardware(context):
            return builder.bitcast(builder.fptrunc(value, ir.HalfType()), _SHORT)
        return _rounded_by_integers(builder, value)

    return out_type.dtype(value_type, out_type), generate


@compiled
def write_rounded(values: np.ndarray, out: np.ndarray) -> None:
    """out = values, for each row of `out`, which comes from `as_bits`."""
    wide_vectors()
    for row in range(out.shape[0]):
        source, target = values[row], out[row]
        for column in range(target.size):
            target[column] = stored(source[column], out)
