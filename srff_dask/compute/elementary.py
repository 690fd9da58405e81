"""This module computes sines, cosines, exponentials and float16 in forms that vectorise.

A phase is reduced to r = phase − k·π/2 with |r| ≤ π/4, two Taylor polynomials give sin r and
cos r, and the last two bits of k choose between them and set the signs. `fastmath` would
reassociate the reduction and destroy it, so every fused multiply-add is spelled out.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from srff_dask.compute.jit import compiled, cpu_features, intrinsic, wide_vectors

HALF = np.dtype(np.float16)
_SINGLE, _WORD, _SHORT = ir.FloatType(), ir.IntType(32), ir.IntType(16)
# float16 has 13 fraction bits fewer than float32, and an exponent bias that is 112 lower.
_DROPPED_BITS, _BIAS_DIFFERENCE = 13, 112
_INFINITY_BITS = 0x7C00

# The first terms left out are below 6e-9 in float32 and 5e-18 in float64.
_EXP_DEGREE = {32: 7, 64: 13}
_FRACTION_BITS = {32: 23, 64: 52}

# Up to these phases k is exact, and r overshoots π/4 by too little to matter.
FAST_LIMIT = {32: 2.0**15, 64: 2.0**40}
# The first terms left out are at most 2.5e-8 in float32 and 5e-17 in float64.
_LAST_DEGREE = {32: 9, 64: 16}
# This is the part of π/2 that float64 drops, since cos(π/2 − ε) = ε.
_HALF_PI_REST = math.cos(math.pi / 2)


def computing_dtype(dtype: np.dtype) -> np.dtype:
    """Return the precision in which features of this dtype are computed."""
    return np.promote_types(dtype, np.float32)


def as_bits(out: np.ndarray) -> np.ndarray:
    """Return the view of `out` that a compiled loop writes to with `stored`."""
    return out.view(np.uint16) if out.dtype == HALF else out


def _converts_in_hardware(context: Any) -> bool:
    """Return whether the CPU rounds to float16. LLVM's fallback for that aborts under numba."""
    return not cpu_features(context).isdisjoint({"aarch64", "arm64", "+f16c"})


def _rounded_by_integers(builder: Any, value: Any) -> Any:
    """Return the bits of the float16 nearest to a finite float32, ties to even, with no branch."""
    bits = builder.bitcast(value, _WORD)
    size = builder.and_(bits, _WORD(0x7FFFFFFF))
    is_odd = builder.and_(builder.lshr(size, _WORD(_DROPPED_BITS)), _WORD(1))
    offset = _WORD((1 << _DROPPED_BITS - 1) - 1 - (_BIAS_DIFFERENCE << 23))
    normal = builder.lshr(builder.add(builder.add(size, offset), is_odd), _WORD(_DROPPED_BITS))
    overflows = builder.icmp_signed(">", normal, _WORD(_INFINITY_BITS))
    normal = builder.select(overflows, _WORD(_INFINITY_BITS), normal)
    # The last bit of ½ is float16's smallest step, so adding ½ does the rounding.
    shifted = builder.fadd(builder.bitcast(size, _SINGLE), _SINGLE(0.5))
    subnormal = builder.sub(builder.bitcast(shifted, _WORD), builder.bitcast(_SINGLE(0.5), _WORD))
    is_small = builder.icmp_signed("<", size, _WORD(_BIAS_DIFFERENCE + 1 << 23))
    sign = builder.lshr(builder.xor(bits, size), _WORD(16))
    return builder.trunc(builder.or_(sign, builder.select(is_small, subnormal, normal)), _SHORT)


@intrinsic
def stored(_: Any, value_type: Any, out_type: Any) -> Any:
    """Return the value as an element of `out`. float16 and int8 are rounded from float32."""
    is_half, is_byte = out_type.dtype == types.uint16, out_type.dtype == types.int8

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        real = types.float32 if is_half or is_byte else out_type.dtype
        value = context.cast(builder, arguments[0], value_type, real)
        if is_byte:
            # Adding this constant leaves the nearest whole number in the lowest bits.
            shifted = builder.fadd(value, _SINGLE(1.5 * 2.0 ** _FRACTION_BITS[32]))
            return builder.trunc(builder.bitcast(shifted, _WORD), ir.IntType(8))
        if not is_half:
            return value
        if _converts_in_hardware(context):
            return builder.bitcast(builder.fptrunc(value, ir.HalfType()), _SHORT)
        return _rounded_by_integers(builder, value)

    return out_type.dtype(value_type, out_type), generate


@compiled
def write_rounded(values: np.ndarray, out: np.ndarray) -> None:
    """Copy rows of `values` into `out`, a view from `as_bits`, rounding them to its dtype."""
    wide_vectors()
    for row in range(out.shape[0]):
        source, target = values[row], out[row]
        for column in range(target.size):
            target[column] = stored(source[column], out)


@intrinsic
def fast_exp(_: Any, real_type: Any) -> Any:
    """Return exp x = 2^k · exp r with |r| ≤ ½ log 2, for x ≤ 0 whose result is not subnormal."""
    bits = real_type.bitwidth

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (x,) = arguments
        real, integer, fma = x.type, ir.IntType(bits), builder.fma
        # Adding this constant rounds to a whole number and leaves k in the lowest bits.
        rounder = real(1.5 * 2.0 ** _FRACTION_BITS[bits])
        shifted = fma(x, real(1 / math.log(2)), rounder)
        # What the type drops of log 2 costs that times k · 2^k, which no k ≤ 0 makes matter.
        r = fma(builder.fsub(shifted, rounder), real(-math.log(2)), x)
        series = real(1 / math.factorial(_EXP_DEGREE[bits]))
        for degree in reversed(range(_EXP_DEGREE[bits])):
            series = fma(series, r, real(1 / math.factorial(degree)))
        power = builder.shl(builder.bitcast(shifted, integer), integer(_FRACTION_BITS[bits]))
        return builder.bitcast(builder.add(builder.bitcast(series, integer), power), real)

    return real_type(real_type), generate


@intrinsic
def _fast_cos_sin(_: Any, phase_type: Any) -> Any:
    """Return the cosine, the sine, and whether the phase is too large for them to be right."""
    bits = phase_type.bitwidth
    half_pi = float(np.dtype(f"float{bits}").type(math.pi / 2))
    half_pi_rest = (math.pi / 2 - half_pi) + _HALF_PI_REST

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (phase,) = arguments
        real, integer = phase.type, ir.IntType(bits)
        fma = builder.fma

        def series(square: Any, lowest: int) -> Any:
            degrees = range(lowest, _LAST_DEGREE[bits] + 1, 2)
            total, *rest = (real((-1) ** (n // 2) / math.factorial(n)) for n in reversed(degrees))
            for coefficient in rest:
                total = fma(total, square, coefficient)
            return total

        def signed(value: Any, quadrant: Any) -> Any:
            sign = builder.shl(builder.and_(quadrant, integer(2)), integer(bits - 2))
            return builder.bitcast(builder.xor(builder.bitcast(value, integer), sign), real)

        # Adding this constant rounds to a whole number and leaves k in the lowest bits.
        rounder = real(1.5 * 2.0 ** _FRACTION_BITS[bits])
        shifted = fma(phase, real(2 / math.pi), rounder)
        quadrant, k = builder.bitcast(shifted, integer), builder.fsub(shifted, rounder)
        r = fma(k, real(-half_pi_rest), fma(k, real(-half_pi), phase))
        square = builder.fmul(r, r)
        cos_r, sin_r = series(square, 0), fma(builder.fmul(r, square), series(square, 3), r)
        odd = builder.trunc(quadrant, ir.IntType(1))
        cosine = signed(builder.select(odd, sin_r, cos_r), builder.add(quadrant, integer(1)))
        sine = signed(builder.select(odd, cos_r, sin_r), quadrant)
        huge = builder.fcmp_unordered(">", builder.fmul(phase, phase), real(FAST_LIMIT[bits] ** 2))
        return context.make_tuple(builder, signature.return_type, (cosine, sine, huge))

    return types.Tuple((phase_type, phase_type, types.boolean))(phase_type), generate


@compiled
def write_cos_sin(phases: np.ndarray, amplitudes: np.ndarray, out: np.ndarray) -> None:
    """Write amplitudes · [cos, sin](phases) to each row of `out`, a view from `as_bits`."""
    wide_vectors()
    count = amplitudes.size
    for row in range(out.shape[0]):
        source, cosines, sines = phases[row], out[row, :count], out[row, count:]
        any_huge = False
        for node in range(count):
            cosine, sine, huge = _fast_cos_sin(source[node])
            cosines[node] = stored(amplitudes[node] * cosine, out)
            sines[node] = stored(amplitudes[node] * sine, out)
            any_huge |= huge
        if any_huge:
            for node in range(count):
                if _fast_cos_sin(source[node])[2]:
                    phase = np.float64(source[node])
                    cosines[node] = stored(amplitudes[node] * math.cos(phase), out)
                    sines[node] = stored(amplitudes[node] * math.sin(phase), out)
