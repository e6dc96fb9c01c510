"""The options of the papers' method, checked before any work is done."""

from dataclasses import dataclass

from jax.sharding import Mesh

from georddjax._support.inputs import as_scale, check_count, check_probability
from georddjax._support.messages import option, suggestion
from georddjax.gp.model import BorderModel
from georddjax.kernels import Kernel, Matern12, Matern32, Matern52, SquaredExponential
from georddjax.splits import MAX_ANGLES, MAX_SENTINELS
from georddjax.workflows.estimate.along import OwnEstimands

KERNELS = {
    "matern12": Matern12,
    "matern32": Matern32,
    "matern52": Matern52,
    "squared_exponential": SquaredExponential,
}
SURFACES = ("independent", "separate", "constant_effect", "shared_baseline")


@dataclass(frozen=True, kw_only=True)
class Options:
    """The arguments of `analyze` that the robust estimate does not use."""

    kernel: str | type | Kernel
    trend: bool
    model: BorderModel | None
    method: str
    mesh: Mesh | None
    n_sentinels: int
    level: float
    progress: bool | None
    surfaces: str = "independent"
    estimands: OwnEstimands | None = None
    distance: float | None = None
    placebo: bool | str = False
    n_angles: int = 90
    seed: int = 0

    def __post_init__(self) -> None:
        if self.placebo not in (True, False, "all"):
            raise ValueError(f'placebo must be True, False or "all", but is {self.placebo!r}.')
        check_count(self.n_angles, option("n_angles"), most=MAX_ANGLES)
        check_count(self.n_sentinels, option("n_sentinels"), most=MAX_SENTINELS)
        check_count(self.seed, option("seed"), least=0, most=2**32 - 1)
        check_probability(self.level, option("level"))
        if self.distance is not None:
            as_scale(self.distance, "distance", allow_zero=False)
        if self.model is not None:
            return
        if isinstance(kernel := self.kernel, str) and kernel.lower() not in KERNELS:
            raise ValueError(f"Unknown kernel {kernel!r}. {suggestion(kernel, KERNELS)}")
        if (surfaces := self.surfaces) not in SURFACES:
            raise ValueError(f"Unknown surfaces {surfaces!r}. {suggestion(surfaces, SURFACES)}")
