"""The options that say how to train."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from tqdm import tqdm

from covlike_cobaya.emulator.training_set import TrainingSet

#: How the covariance is learnt: by Sec. III B of Schneider et al. 2008, or by their App. C.
METHODS = ("simplified", "full")
#: The units in which the mean's modes may be sought. `selection.in_each_scaling` defines them.
SCALINGS = ("whitened", "by_band", "single")

Step = TypeVar("Step")


@dataclass(frozen=True)
class TrainingOptions:
    """The options of `train`, once they are checked. The defaults suit `validate`'s refits."""

    covariance_model: str
    method: str
    #: The number of modes of each part, or None to choose it.
    n_modes: Mapping[str, int | None]
    #: How the hyperparameters are found: ``best_fit`` or ``mcmc``.
    calibration: str = "best_fit"
    n_draws: int = 32
    max_steps: int = 0
    seed: int = 0
    progress: bool = False
    #: One of `SCALINGS`, or None to choose it. Only `validate`'s refits give one.
    scaling: str | None = None

    def progress_bar(self, steps: Sequence[Step], description: str, **style: Any) -> Iterable[Step]:
        """The steps, with a progress bar if one was asked for and there is anything to do."""
        shown = self.progress and len(steps) > 0
        return tqdm(steps, description, disable=not shown, **style)


def uses_full_method(method: str, training_set: TrainingSet) -> bool:
    """Whether App. C is needed. Exact moments have no noise, so there both methods agree."""
    return method == "full" and not training_set.exact


def fewest_for_simplified(covariance_model: str, n_data: int) -> int:
    """The fewest mocks that the simplified method needs at every point."""
    return n_data + 2 if covariance_model == "cholesky" else 2


def fewest_for_cholesky(n_data: int) -> int:
    """The fewest mocks that the cholesky model needs in all, beyond the first at each point."""
    return 2 * n_data + 4
