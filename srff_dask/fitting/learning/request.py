"""The options of learning from a target, checked before any row is read."""

from dataclasses import asdict, dataclass
from typing import Any

from srff_dask.errors import SrffError, one_of, whole_number
from srff_dask.kernels import Kernel, find_kernel
from srff_dask.names import EFFORTS, LEARNING, MOST_FEATURES


@dataclass(frozen=True)
class Allowance:
    """What an effort buys. All are counts, never times, so that a fit repeats exactly.

    Attributes:
        sample_rows: the rows brought into memory.
        process_rows, process_steps: the rows of the exact likelihood, and its evaluations.
        work: for moving the nodes; one unit is roughly a second on one core.
        passes: how often the descent may go over the sample.
    """

    sample_rows: int
    process_rows: int
    process_steps: int
    work: float
    passes: int


_ALLOWANCES = {
    "none": Allowance(2**14, 256, 10, 0.0, 0),
    "quick": Allowance(2**16, 640, 20, 1.0, 80),
    "normal": Allowance(2**18, 1024, 30, 9.0, 320),
    "thorough": Allowance(2**20, 2048, 60, 60.0, 1500),
}


@dataclass(frozen=True)
class LearningRequest:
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
    def allowance(self) -> Allowance:
        return _ALLOWANCES[self.effort]

    @property
    def settings(self) -> dict[str, Any]:
        return asdict(self)
