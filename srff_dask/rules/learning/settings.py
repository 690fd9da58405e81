"""The options of learning, and the constants behind them.

All budgets are counts, never times, so that a fit repeats exactly. `benchmarks/ablation.py`
measures what each part of a recipe is worth.
"""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any

from srff_dask.errors import EFFORTS, LEARNING, SrffError, one_of, whole_number
from srff_dask.theory.kernels import Kernel, find_kernel

# ZᵀZ of this many columns takes 2 GB, and several are held at once.
MOST_FEATURES = 2**14
# So many classes are more likely an id, or a number read as text.
MOST_CLASSES = 1000
# Beyond this many columns, nodes have more numbers than a sample could set.
MOST_COLUMNS = 4096
# From this many columns on, each gets one short curve.
WIDE = 100
# Descent needs so many distinct rows: to be worth trying, and when it is asked for.
FEWEST_FOR_DESCENT = 400, 50
# Up to so many rows, a Gaussian process is always tried as well.
MOST_FOR_PROCESS = 2000
# A target has little noise if the members leave less than this share of a constant's loss.
LOW_NOISE = 0.1
# Validation and calibration each take 500 rows and 3% of all, up to this share and this number.
HELD_OUT = 500, 0.03, 0.11, 8192
# They take at least this many groups, up to this share of the rows.
HELD_OUT_GROUPS = 50, 0.2
# The rows on which a penalty is chosen and the noise is learned.
SOLVED_ROWS = 2**15
# A refit takes part of what the solve would have found, so the chosen penalty grows by this factor.
REFIT_PENALTY = 4.0

# The fewest nodes of a member. A pilot has twice as many.
SMALLEST_MEMBER = 32
# A pilot's most steps, and the rows on which it measures each column's effect.
PILOT_STEPS, PILOT_ROWS = 200, 2048
# Beyond this many numbers a node, an eigenbasis costs more than it saves.
MOST_ROTATED = 300
# A curve's deviation from its start is correlated as exp(−this · distance), on knots from 0 to 1.
ROUGHNESS = 4.0
# A lookup keeps its commonest values. The others count as unknown.
MOST_VALUES = 2**15

# The rest are the Gaussian process's. Its noise is relative to its amplitude, and starts here.
FIRST_NOISE = 0.15
# The likelihood is flat where the lengths are far too long, so a few are tried first.
FIRST_FACTORS = 0.3, 1.0, 4.0, 16.0, 64.0, 256.0
# Limits on the logarithms of a factor of the inverse lengths, and of the noise.
LOG_FACTORS, LOG_NOISES = (-9.0, 7.0), (-16.0, 5.0)
# Labels are steps, which no smooth function meets. With less noise, near-twin rows set the scales.
LEAST_LOG_CLASS_NOISE = -4.0
# On few rows, noise passes for fine detail. So detail costs a little, from this summed square of
# the rates on, at which the process is still nearly linear.
SMOOTH = 0.1
# Where the likelihood cannot tell, more noise is the safer guess: this much for each factor of e.
NOISE_PRIOR = 0.5
# One shared length settles on few rows, and in few steps.
SHARED_ROWS, SHARED_STEPS = 384, 12
# Above this noise, the shared length has found nothing to start from.
NOTHING_FOUND = 2.0
# Columns whose spreads differ by more than this factor cannot be in one unit, as pixels are.
ONE_UNIT = 30.0
# Chance alone lets each free length gain about this much likelihood, and all together the second.
GAIN_BY_CHANCE, GAIN_DEMANDED = 0.25, 2.0
# On so few rows, free lengths can fit the noise, so they are cross-validated in so many folds,
# unless they gain this many times what chance gives.
CROSS_CHECKED_ROWS, FOLDS, BEYOND_DOUBT = 400, 5, 12
# So many columns get a second chance, if errors differ between their bins by so many deviations.
SECOND_CHANCES, BINS, STRUCTURE = 2, (8, 32, 128), 5.0
# Fences stand this many widths of the middle 90% beyond it: about 8 deviations of a normal law.
FENCE = 2.0
# An input this many spreads out is alone there, and from farther its gradient drowns all others.
FARTHEST = 30.0


@dataclass(frozen=True)
class Effort:
    """What an effort buys.

    Attributes:
        sample_rows: the rows brought into memory.
        process_rows, process_steps: the rows of the exact likelihood, and its evaluations.
        descent_rows: how many rows a member may see, repeats included, if the table is narrow.
    """

    sample_rows: int
    process_rows: int
    process_steps: int
    descent_rows: int


_EFFORTS = {
    "none": Effort(2**14, 256, 10, 0),
    "quick": Effort(2**16, 640, 20, 250_000),
    "normal": Effort(2**18, 1024, 30, 1_200_000),
    "thorough": Effort(2**20, 2048, 60, 8_000_000),
}


@dataclass(frozen=True)
class Recipe:
    """How members are built and trained.

    Attributes:
        members: at most so many share the nodes, each with curves and a loss of its own.
        knots, width: a curve's most knots, and the numbers that it gives. 2 knots make a line.
        cycle_knots: the same for a cycle. Two for each day of a year can single out a holiday.
        start_size: of the nodes. Large ones start with finer detail.
        terms_per_node: about so many columns start in each node, as few meet on a tree's branch.
        pilots: rounds of short fits that find how much each column matters, to start its scale.
        learning_rate: of the coefficients. Nodes, curves and column scales have multiples of it.
        sparsity: the L1 penalty on the nodes, in units of the noise in the rows' mean gradient.
        hiding: the chance that a cell is made a gap, which teaches what to do with gaps.
        rarity: a category seen this often is hidden half the time, and moves half as freely.
        is_rotated: Adam runs in the eigenbasis of the gradients (SOAP).
        is_annealed: the rate falls to zero over the whole budget, in place of early stopping.
        budget: the rows that a member may see, as a multiple of the effort's.
        refit: the share of its steps that a member takes again, on all rows.
        variations: factors for the options that no one value suits on every table. One member
            tries each, and the other members take the better half.
    """

    members: int = 8
    knots: int = 128
    cycle_knots: int = 732
    width: int = 4
    start_size: float = 4.5
    terms_per_node: float = 2.0
    pilots: int = 2
    learning_rate: float = 0.008
    node_rate: float = 4.0
    curve_rate: float = 2.0
    scale_rate: float = 6.0
    sparsity: float = 0.25
    hiding: float = 0.06
    rarity: float = 5.0
    is_rotated: bool = True
    is_annealed: bool = False
    budget: float = 1.0
    refit: float = 0.8
    variations: tuple[dict[str, float], ...] = ({},)

    def varied(self, factors: dict[str, float]) -> "Recipe":
        changes: dict[str, Any] = {name: getattr(self, name) * by for name, by in factors.items()}
        return replace(self, **changes)


# For raw tables: many small members, whose mean is steadier than any one.
MEMBERS = Recipe(
    variations=(
        # Interactions, even of columns that do nothing alone.
        {"terms_per_node": math.inf},
        # A few rules among idle columns.
        {"start_size": 0.6, "curve_rate": 2.0, "sparsity": 2.4},
        # Fine detail in a few columns.
        {"start_size": 1.3},
        # Sums of sharp curves.
        {"start_size": 0.4, "terms_per_node": 0.5, "curve_rate": 2.5},
    )
)
# For a smooth target with little noise: all nodes fit it together, on straight lines.
JOINT = Recipe(
    members=1,
    knots=2,
    width=1,
    start_size=1.7,
    terms_per_node=math.inf,
    pilots=0,
    learning_rate=0.0025,
    node_rate=18.0,
    scale_rate=0.0,
    sparsity=0.0,
    hiding=0.0,
    is_annealed=True,
    budget=8.0,
    refit=0.0,
)
# For the quantiles of the residuals.
NOISE = Recipe(
    members=2,
    knots=32,
    cycle_knots=32,
    width=2,
    start_size=1.0,
    terms_per_node=math.inf,
    pilots=0,
    learning_rate=0.004,
    refit=0.0,
)


@dataclass(frozen=True)
class LearningRequest:
    """What was asked for, checked before any row is read."""

    n_features: int = 1024
    learn: str = "auto"
    effort: str = "normal"
    seed: int = 0
    kernel: str = "gaussian"
    nu: float | None = None

    def __post_init__(self) -> None:
        formula = self.formula
        vars(self).update(
            n_features=whole_number("n_features", self.n_features, least=2, most=MOST_FEATURES),
            learn=one_of("learn", self.learn, LEARNING),
            effort=one_of("effort", self.effort, EFFORTS),
            seed=whole_number("seed", self.seed, least=0),
            kernel=formula.name,
            nu=formula.nu,
        )
        if self.n_features % 2:
            raise SrffError(
                f"n_features must be even, a cosine and a sine for each node; got "
                f"{self.n_features}; use {self.n_features + 1}"
            )
        if self.learn == "nodes" and self.effort == "none":
            raise SrffError("learn='nodes' takes steps, and effort='none' allows none; raise it")

    @property
    def formula(self) -> Kernel:
        return find_kernel(self.kernel, self.nu)

    @property
    def budget(self) -> Effort:
        return _EFFORTS[self.effort]

    @property
    def settings(self) -> dict[str, Any]:
        return asdict(self)
