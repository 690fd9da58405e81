"""What a model's outputs mean for its target. No other code asks what the task is."""

from collections.abc import Mapping
from typing import Any

from srff_dask.likelihoods.categorical import Categorical
from srff_dask.likelihoods.gaussian import Gaussian
from srff_dask.likelihoods.likelihood import Likelihood
from srff_dask.likelihoods.poisson import Poisson

LIKELIHOODS: dict[str, type[Likelihood]] = {
    kind.task: kind for kind in (Gaussian, Categorical, Poisson)
}

__all__ = ["LIKELIHOODS", "Likelihood", "likelihood_from_json"]


def likelihood_from_json(saved: Mapping[str, Any]) -> Likelihood:
    return LIKELIHOODS[saved["task"]].from_json(saved)
