"""The options of learning, and the constants behind them.

All budgets are counts, never times, so that a fit repeats exactly. `benchmarks/ablation.py`
measures what each part of a recipe is worth.
"""

from dataclasses import asdict, dataclass
from typing import Any

from srff_dask.errors import SrffError, one_of, whole_number
from srff_dask.kernels import Kernel, find_kernel
from srff_dask.names import EFFORTS, LEARNING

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
LOW_NOISE = 0.05
# Validation and calibration each take 500 rows and 3% of all, up to this share and this number.
HELD_OUT = 500, 0.03, 0.11, 8192
# They take at least this many groups, up to this share of the rows.
HELD_OUT_GROUPS = 50, 0.2
# The rows on which a penalty is chosen and the noise is learned.
SOLVED_ROWS = 2**15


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
        start_size: of the nodes. Large ones start with finer detail.
        pilots: rounds of short fits that find how much each column matters, to start its scale.
        learning_rate: of the coefficients. Nodes, curves and column scales have multiples of it.
        sparsity: the L1 penalty on the nodes, in units of the noise in the rows' mean gradient.
        hiding: the chance that a cell is made a gap, which teaches what to do with gaps.
        rarity: a category seen this often is hidden half the time, and moves half as freely.
        is_rotated: Adam runs in the eigenbasis of the gradients (SOAP).
        is_annealed: the rate falls to zero over the whole budget, in place of early stopping.
        budget: the rows that a member may see, as a multiple of the effort's.
        refit: the share of its steps that a member takes again, on all rows.
    """

    members: int = 8
    knots: int = 128
    width: int = 4
    start_size: float = 4.5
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


# For raw tables: many small members, whose mean is steadier than any one.
MEMBERS = Recipe()
# For a smooth target with little noise: all nodes fit it together, on straight lines.
JOINT = Recipe(
    members=1,
    knots=2,
    width=1,
    start_size=1.7,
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
NOISE = Recipe(members=2, knots=32, width=2, start_size=1.0, pilots=0, learning_rate=0.004, refit=0)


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
