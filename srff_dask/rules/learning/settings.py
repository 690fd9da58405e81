"""This module holds the options of learning, and most of the constants that tune it.

Budgets are counts and never times, so that a fit repeats exactly. `benchmarks/ablation.py`
measures what each part of the ensemble's recipe is worth.
"""

from dataclasses import asdict, dataclass
from typing import Any

from srff_dask.errors import EFFORTS, LEARNING, SrffError, one_of, whole_number
from srff_dask.theory.kernels import Kernel, find_kernel

# Limits

# ZᵀZ of this many columns takes 2 GB, and several are held at once.
MOST_FEATURES = 2**14
# A target with more classes is more likely an id, or a number that was read as text.
MOST_CLASSES = 1000
# Beyond this many columns, the nodes have more parameters than a sample could determine.
MOST_COLUMNS = 4096

# The split

# Of n rows, validation and calibration each take HELD_OUT_ROWS + HELD_OUT_SHARE · n.
HELD_OUT_ROWS, HELD_OUT_SHARE = 500, 0.03
# That is capped at this share of the rows, and at this number.
MOST_HELD_OUT_SHARE, MOST_HELD_OUT_ROWS = 0.11, 8192
# With groups, each takes this many of them, up to this share of the rows.
HELD_OUT_GROUPS, MOST_GROUPED_SHARE = 50, 0.2

# The candidates

# learn="auto" tries gradient descent from this many training and validation rows on.
ROWS_WORTH_DESCENT = 400
# learn="nodes" is refused with fewer than this.
FEWEST_FOR_DESCENT = 50
# Up to this many rows, or this many columns, a Gaussian process is tried as well.
MOST_FOR_PROCESS, FEW_COLUMNS = 2000, 3
# A target has little noise if the ensemble leaves less than this share of a constant's loss.
LOW_NOISE = 0.1
# A rival must have a lower loss by this many standard errors.
CLEAR_LEAD = 0.5
# Early stopping makes a network's validation loss too low, so it needs that lead over the process.
# The lead needed falls to 0 between these numbers of validation rows.
FLATTERED_ROWS = 200, 500

# The linear solve

# The penalty is chosen on this many rows, and the noise is learned on twice as many.
SOLVED_ROWS = 2**15
# A penalty below the marginal likelihood's is the riskier, and must lead by this many standard
# errors.
RISKY_LEAD = 2.0
# A refit takes part of what the solve would have found, so the penalty grows by this factor.
REFIT_PENALTY = 4.0

# Gradient descent

# An ensemble member has at least this many nodes, and a pilot twice as many.
SMALLEST_MEMBER = 32
# A pilot takes at most this many steps, and measures each column's effect on this many rows.
PILOT_STEPS, PILOT_ROWS = 200, 2048
# A column's scale starts at this power of its relative effect, and is never too small to grow.
PILOT_POWER, LEAST_SCALE = 0.35, 0.05
# A batch has BATCH_ROWS rows, and twice as many from ROWS_FOR_DOUBLE_BATCH training rows on.
BATCH_ROWS, ROWS_FOR_DOUBLE_BATCH = 128, 20_000
# A member may always take this many steps. Beyond that, it sees no row more than so many times.
FEWEST_STEPS, MOST_EPOCHS = 300, 400
# A member's budget shrinks in proportion when a node has more weights than this.
FULL_BUDGET_WEIGHTS = 128
# The learning rate rises to its full size over this many steps.
WARM_UP_STEPS = 30
# Training stops at this multiple of the best step, plus this many steps.
PATIENCE_FACTOR, PATIENCE_STEPS = 1.3, 150
# The running average of the weights reaches back over this many steps plus this share of all.
AVERAGED_STEPS, AVERAGED_SHARE = 10, 1 / 6
# The coefficients' learning rate is this factor over the root of the number of nodes.
COEFFICIENT_RATE = 8.0
# Beyond this many weights a node, Adam's eigenbasis costs more than it saves.
MOST_ROTATED = 300
# Each node's weight in the rule is its power plus this share of the mean power.
LEAST_POWER = 0.1

# Embeddings

# From this many columns on, each is embedded as one number, with this many knots.
WIDE, WIDE_KNOTS = 100, 16
# A curve's deviation from its start is correlated as exp(−ROUGHNESS · distance), where the knots
# run from 0 to 1. Beyond SMOOTH_KNOTS they keep their spacing, so that one can stand out.
ROUGHNESS, SMOOTH_KNOTS = 4.0, 128
# The embeddings start with random deviations of this size.
EMBEDDING_NOISE = 0.1
# A lookup keeps this many of its commonest values. The others count as unseen.
MOST_VALUES = 2**15
# A category with this many rows is shown as unseen half the time, and moves less freely.
RARE_COUNT = 5.0

# Free text

# Scores are cross-fitted in this many folds, but in FOLDS beyond this many outputs.
TEXT_FOLDS, FEW_TEXT_OUTPUTS = 10, 4
# A model keeps at most this many tokens, and this many coefficients of one byte, for a column.
MOST_TOKENS, MOST_TEXT_COEFFICIENTS = 2**15, 2**21
# A column's scores are fitted on as many rows as have this many characters, about 50,000 reviews.
TEXT_CHARACTERS = 2**24
# These penalties are tried in turn, on this share of the folds, until the loss ceases to fall.
TEXT_PENALTIES, TEXT_CHOOSING_SHARE = (30.0, 3.0, 1.0, 0.3, 0.1, 0.03, 0.01, 0.003), 0.3
# Above this penalty the loss moves so little that noise could end the search, so it goes on.
USUAL_TEXT_PENALTY = 1.0
# L-BFGS takes at most this many steps, and stops when one gains less than this share of the loss.
TEXT_STEPS, TEXT_TOLERANCE = 60, 1e-4

# The Gaussian process

# The noise variance is relative to the process's amplitude, and starts at this value.
FIRST_NOISE = 0.15
# The likelihood is flat where the lengths are far too long, so a few factors are tried first.
FIRST_FACTORS = 0.3, 1.0, 4.0, 16.0, 64.0, 256.0
# These bound the logarithms of a factor of the inverse lengths, and of the noise.
LOG_FACTORS, LOG_NOISES = (-9.0, 7.0), (-16.0, 5.0)
# No smooth function meets class labels. With less noise, near-copies of rows would set the scales.
LEAST_LOG_CLASS_NOISE = -4.0
# On few rows, noise passes for fine detail. So short lengths cost log(1 + Σ rate^p / SMOOTH), with
# p the kernel's power. At a sum of SMOOTH, the process is still nearly linear.
SMOOTH = 0.1
# Where the likelihood cannot tell, more noise is the safer guess, so the loss has a term
# −NOISE_PRIOR · log(noise).
NOISE_PRIOR = 0.5
# One length for all columns settles on this many rows, in this many steps.
SHARED_ROWS, SHARED_STEPS = 384, 12
# Above this noise, the shared length has found nothing to start from.
NOTHING_FOUND = 2.0
# Columns whose spreads differ by more than this factor cannot be in one unit, as pixels are.
ONE_UNIT = 30.0
# Separate lengths must raise the log likelihood by GAIN_BY_CHANCE for each added length, as chance
# would, plus GAIN_DEMANDED.
GAIN_BY_CHANCE, GAIN_DEMANDED = 0.25, 2.0
# Up to this many rows, separate lengths can fit the noise, so they are cross-validated in FOLDS.
CROSS_CHECKED_ROWS, FOLDS = 400, 5
# They are kept whatever that shows if they gain this many times what is demanded above.
DECISIVE_GAIN = 12
# The fit is restarted at most this many times, each with a short length for one column.
RESTARTS = 2
# To find that column, the errors are cut into each of these numbers of bins along it.
BINS = 8, 32, 128
# The spread of the bins' means must exceed chance by this many standard deviations.
STRUCTURE = 5.0
# Values are winsorised this many times the width of their middle 90% outside that range. For a
# normal law, that is about 8 standard deviations from the mean.
FENCE = 2.0
# An input is clipped this many spreads out, since from farther its gradient drowns all others.
FARTHEST = 30.0

# Calibration

# The logarithm of the inverse temperature has a normal prior about 0, with this standard deviation.
TEMPERATURE_PRIOR = 0.15
# With g groups held out, variances grow by 1 + GROUP_ALLOWANCE / g. That is about what Student's
# t adds, together with the choices that were made on half of those groups.
GROUP_ALLOWANCE = 5.0
# A variance from n rows grows by 1 + ROW_ALLOWANCE / n, for Student's t alone.
ROW_ALLOWANCE = 2.5
# In each tail of the residuals, a normal law counts as much as this many rows.
NORMAL_TAIL_ROWS = 5
# Intervals are rescaled in each fifth of the predictions by this quantile of the residuals. The
# rescaling has half its effect at this number of rows.
RESCALED_QUANTILE, RESCALED_ROWS = 0.88, 100
# A calibrated noise has a mean variance near the held-out mean squared error. Beyond this many
# times that, the variation of its widths is raised to each of these powers in turn.
MOST_NOISE_OVER_ERROR, WIDTH_POWERS = 2.0, (0.5, 0.25, 0.0)
# The noise follows the row for at most this many targets, by networks of this many features.
MOST_NOISE_NETWORKS, NOISE_FEATURES = 8, 128

# Extrapolation

# A prediction starts to fade this many ranges beyond a column's range, or this many length scales
# of a Gaussian process, and has faded fully at twice that distance.
FADE_RANGES, FADE_LENGTHS = 0.75, 4.0
# A column with a smaller share in the predictions fades nothing. It is clipped at twice this many
# ranges beyond its range, since farther out even a faint effect would spoil the features.
NEGLIGIBLE_SHARE, IDLE_RANGES = 0.01, 0.05
# Where this share of the rows lacked a value, the noise already includes what that costs.
OFTEN_MISSING = 0.02


@dataclass(frozen=True)
class Effort:
    """An `Effort` holds the budgets that one level of effort allows.

    Attributes:
        sample_rows: the rows that are brought into memory.
        process_rows, process_steps: the rows of the exact likelihood, and its evaluations.
        descent_rows: how many rows an ensemble member may see, repeats included.
    """

    sample_rows: int
    process_rows: int
    process_steps: int
    descent_rows: int


_EFFORTS = {
    "none": Effort(sample_rows=2**14, process_rows=256, process_steps=10, descent_rows=0),
    "quick": Effort(sample_rows=2**16, process_rows=640, process_steps=20, descent_rows=250_000),
    "normal": Effort(2**18, process_rows=1024, process_steps=30, descent_rows=1_200_000),
    "thorough": Effort(2**20, process_rows=2048, process_steps=60, descent_rows=8_000_000),
}


@dataclass(frozen=True)
class Recipe:
    """A `Recipe` says how the members of an ensemble are built and trained.

    Attributes:
        members: the most members that share the nodes. Each has its own embeddings and loss.
        knots, width: the most knots of a column's piecewise-linear embedding, and its dimension.
        cycle_knots: the most knots for a cycle. Two for each day of a year single out a holiday.
        start_size: the norm of the nodes at the start. Large ones start with finer detail.
        pilots: rounds of short fits that find how much each column matters, to start its scale.
        learning_rate: the base rate. Nodes, embeddings and column scales have multiples of it.
        sparsity: the L1 penalty on the nodes, in units of the noise in the rows' mean gradient.
        input_dropout: the chance that a cell is shown as missing, which teaches how to impute.
        is_rotated: whether Adam runs in the eigenbasis of the gradients (SOAP).
        is_annealed: whether the rate falls to zero over the budget, in place of early stopping.
        budget: the rows that a member may see, as a multiple of the effort's.
        refit: the share of its steps that a member takes again, on all rows.
    """

    members: int = 8
    knots: int = 128
    cycle_knots: int = 732
    width: int = 4
    start_size: float = 4.5
    pilots: int = 2
    learning_rate: float = 0.008
    node_rate: float = 4.0
    curve_rate: float = 2.0
    scale_rate: float = 6.0
    sparsity: float = 0.25
    input_dropout: float = 0.06
    is_rotated: bool = True
    is_annealed: bool = False
    budget: float = 1.0
    refit: float = 0.8


# Raw tables get many small members, whose mean is steadier than any one of them.
ENSEMBLE = Recipe()
# A smooth target with little noise gets one network of all the nodes, on linear embeddings.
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
    input_dropout=0.0,
    is_annealed=True,
    budget=8.0,
    refit=0.0,
)
# The quantiles of the residuals get a small, smooth network.
NOISE = Recipe(
    members=2,
    knots=32,
    cycle_knots=32,
    width=2,
    start_size=1.0,
    pilots=0,
    learning_rate=0.004,
    refit=0.0,
)


@dataclass(frozen=True)
class LearningRequest:
    """A `LearningRequest` holds the options of a fit, checked before any row is read."""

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
