"""What a covariance declares about itself, and the meat that it returns."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import numpy as np

from robustreg.algebra.matrix import Array
from robustreg.algebra.rows import Block, MatrixKernel
from robustreg.covariance.scores import Scores
from robustreg.errors import EstimationError
from robustreg.roles import Role, Values


@dataclass(frozen=True)
class Dependence:
    """What a covariance allows of the errors. Whatever follows a fit lists the kinds that it accepts."""

    description: str


HOMOSKEDASTIC = Dependence("independent errors of one variance")
INDEPENDENT = Dependence("independent errors")
CLUSTERED = Dependence("clustered errors")
SERIAL = Dependence("errors that are correlated over time")
SPATIAL = Dependence("errors that are correlated in space")
KNOWN = Dependence("errors of known covariance")
ROBUST = (INDEPENDENT, CLUSTERED, SERIAL, SPATIAL)
ESTIMATED = (HOMOSKEDASTIC, *ROBUST)


@dataclass(frozen=True)
class CovarianceLabels:
    """How Stata's table words a covariance."""

    label: str = ""
    """Above "std. err."."""
    caption: str = ""
    """Above the table."""
    title: str = ""
    """If given, the header is `newey`'s: this title, with the caption under it."""


@dataclass(frozen=True)
class Meat:
    """Ω, an estimate of Var(Q′ε); its finite-sample factor; and how to use and describe it."""

    matrix: Array
    factor: float
    df: float
    labels: CovarianceLabels = CovarianceLabels()
    clusters: Mapping[str, int] = field(default_factory=dict)
    satterthwaite_df: Callable[[Array], float] | None = None
    """The degrees of freedom of some contrasts of Q′y, where they depend on the contrasts."""
    inestimable_space: Array | None = None
    """Spans the directions in which leverage is one, so that variance cannot be estimated."""
    max_restrictions: tuple[int, str] | None = None
    """A bound on the rank of Ω, with its reason."""
    clip_negative_eigenvalues: bool = False
    """Whether negative eigenvalues of the covariance are to be clipped."""
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Covariance(ABC):
    """A way to estimate the meat. `small` says whether it carries its finite-sample factor."""

    dependence: ClassVar[Dependence]
    units: ClassVar[str] = "observations"
    """What it takes to be independent."""
    uses_leverage: ClassVar[bool] = False
    """Whether it makes up for residuals being smaller than errors."""

    small: bool = True

    @property
    @abstractmethod
    def name(self) -> str:
        """Its `cov_type`, for messages."""

    @abstractmethod
    def meat(self, scores: Scores) -> Meat: ...

    @property
    def needs(self) -> dict[Role, Values]:
        """The per-row values that it reads. Their missing values join the sample's mask."""
        return {}

    @property
    def exact_scale(self) -> float | None:
        """If it takes the model's own variances to be exact, their multiple."""
        return None

    def with_bandwidth(self, scores: Scores) -> Self:
        """Itself, with any choice that it leaves to the data made."""
        return self

    def overlap(self, scores: Scores, shares: MatrixKernel) -> Array:
        """Σᵢⱼ Kᵢⱼ² aᵢaⱼ for each column a, where Kᵢⱼ is the weight of eᵢeⱼ in the meat. See `fragility`."""
        counts = scores.whitening.counts

        def squares(block: Block) -> Array:
            a = shares(block).dense
            return np.einsum("ji,ji->j", a, a if counts is None else a / counts(block))

        return scores.rows.total(squares)

    def reach(self, scores: Scores) -> float:
        """A bound on Σⱼ Kᵢⱼ², the number of rows that one row is paired with."""
        return np.inf

    def df_lost(self, scores: Scores) -> float:
        """How many rows' worth of variance the other parameters take from the meat."""
        return scores.rank - 1

    def captured(self, scores: Scores, meat: Meat, contrasts: Array) -> Array:
        """For contrasts of unit length, the share of the variance that lies within the kernel's reach."""
        return np.ones(len(contrasts))

    def remedy(self, scores: Scores) -> str:
        """The arguments of a fit whose tests keep their size with few units, if there is one."""
        return ""

    def with_factor(self) -> Covariance:
        return replace(self, small=True)

    def uncorrected(self) -> Covariance:
        """The same kind of covariance without any finite-sample correction."""
        return replace(self, small=False)

    def require(self, feature: str, accepted: Collection[Dependence], advice: str) -> None:
        """Refuse a feature that does not list this kind of covariance."""
        if self.dependence not in accepted:
            raise EstimationError(
                f'{feature} is not defined under cov_type="{self.name}", which is for {self.dependence.description}. '
                + advice
            )
