"""An exponential for compiled loops. Unlike a call of the library's, it vectorises."""

import math
from typing import Any

from llvmlite import ir

from srff_dask.compute.jit import intrinsic

# The first terms left out are below 6e-9 in float32 and 5e-18 in float64.
_LAST_DEGREE = {32: 7, 64: 13}
_FRACTION_BITS = {32: 23, 64: 52}


@intrinsic
def fast_exp(_: Any, real_type: Any) -> Any:
    """exp x = 2^k · exp r with |r| ≤ ½ log 2, for x ≤ 0 whose result is not subnormal."""
    bits = real_type.bitwidth

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (x,) = arguments
        real, integer, fma = x.type, ir.IntType(bits), builder.fma
        # Adding this constant rounds to a whole number and leaves k in the lowest bits.
        rounder = real(1.5 * 2.0 ** _FRACTION_BITS[bits])
        shifted = fma(x, real(1 / math.log(2)), rounder)
        # What the type drops of log 2 costs that times k · 2^k, which no k ≤ 0 makes matter.
        r = fma(builder.fsub(shifted, rounder), real(-math.log(2)), x)
        series = real(1 / math.factorial(_LAST_DEGREE[bits]))
        for degree in reversed(range(_LAST_DEGREE[bits])):
            series = fma(series, r, real(1 / math.factorial(degree)))
        power = builder.shl(builder.bitcast(shifted, integer), integer(_FRACTION_BITS[bits]))
        return builder.bitcast(builder.add(builder.bitcast(series, integer), power), real)

    return real_type(real_type), generate
