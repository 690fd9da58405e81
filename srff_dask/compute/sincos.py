"""Cosine and sine together, in one loop that vectorises.

A phase is reduced to r = phase − k·π/2 with |r| ≤ π/4, two Taylor polynomials give sin r and
cos r, and the last two bits of k choose between them and set the signs. `fastmath` would
reassociate the reduction and destroy it, so every fused multiply-add is spelled out.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from srff_dask.compute.half import stored
from srff_dask.compute.jit import compiled, intrinsic, wide_vectors

# Up to these phases k is exact, and r overshoots π/4 by too little to matter.
FAST_LIMIT = {32: 2.0**15, 64: 2.0**40}
# The first terms left out are at most 2.5e-8 in float32 and 5e-17 in float64.
_LAST_DEGREE = {32: 9, 64: 16}
_FRACTION_BITS = {32: 23, 64: 52}
# What float64 drops of π/2, since cos(π/2 − ε) = ε.
_HALF_PI_REST = math.cos(math.pi / 2)


@intrinsic
def _fast_cos_sin(_: Any, phase_type: Any) -> Any:
    """(cos, sin, whether the phase is too large for them to hold), in the phase's precision."""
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
    """out = [amplitudes · cos(phases), amplitudes · sin(phases)], for each row of `out`.

    For float16, `out` is its view from `half.as_bits`.
    """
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
