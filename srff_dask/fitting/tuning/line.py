"""A start for one long column, such as a time series: nodes spaced to cover just its range.

Nodes h apart give the kernel exactly up to a distance of 2π/h, bar the part of the spectrum that
lies beyond the last of them. Descent cannot find such a comb from a random start.
"""

import math

import numpy as np

from srff_dask.kernels import GAUSSIAN, Kernel
from srff_dask.quadrature.baselines import Quadrature

# The sample may miss both ends of the range, and the kernel needs room to fall: a share, and σs.
_MARGIN_SHARE, _MARGIN = 0.03, 8.0
# The nodes follow sinh up to here. Evenly spaced ones would bring the kernel back whole.
_BEND = 0.6
# Every comb reaches this many σ a node, as the Gaussian's own rule for one column does.
_SHORT_RANGE = 0.5
# A comb that ends below this frequency misses too much of any spectrum.
_LOWEST_END = 1.0
# The spectrum is the Fourier transform of the kernel at this step, over at least this distance.
_STEP, _LEAST_DISTANCE = 0.05, 1000.0
_LIGHTEST_SHARE = 1e-13


def covering_rule(kernel: Kernel, span: float, n_nodes: int) -> Quadrature | None:
    """For rows that lie within `span` σ of each other; None where a comb would not help."""
    is_short = span < _SHORT_RANGE * n_nodes
    period = max(span, _SHORT_RANGE * n_nodes) * (1 + _MARGIN_SHARE) + _MARGIN
    steps = (np.arange(n_nodes) + 0.5) * (_BEND / n_nodes)
    stretch = 2 * math.pi / period / math.cosh(_BEND)
    nodes = np.sinh(steps) * (stretch * n_nodes / _BEND)
    if (is_short and kernel == GAUSSIAN) or nodes[-1] < _LOWEST_END:
        return None
    distances = np.arange(0, max(2 * period, _LEAST_DISTANCE), _STEP)
    density = np.fft.hfft(kernel.value(distances**kernel.power)) * (_STEP / math.pi)
    frequencies = np.arange(len(distances)) * (math.pi / distances[-1])
    weights = np.interp(nodes, frequencies, density[: len(distances)]) * stretch * np.cosh(steps)
    weights = np.maximum(weights, _LIGHTEST_SHARE * weights.max())
    return nodes[:, None], weights / weights.sum() if kernel == GAUSSIAN else weights
