"""What a result declares about itself, so that `compare` needs to know no class of results."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from robustreg.roles import WeightType


@dataclass(frozen=True)
class TableStatistic:
    """A statistic that `compare` can show under the coefficients."""

    name: str
    """The name by which `stats=` asks for it."""
    title: str
    decimals: int | None = None
    """The customary number of decimals. By default it is rounded as the coefficients are."""
    by_default: bool = False
    """Whether it is shown without being asked for."""
    getter: Callable[[Any], object] | None = None
    """A function of the result that gives the value. By default the value is the attribute `name`."""


@dataclass(frozen=True)
class FixedEffectSummary:
    """One absorbed set of fixed effects, or of level-specific slopes."""

    name: str
    levels: int
    variables: tuple[str, ...]
    """The variables whose combinations of values are the levels."""
    slope: str = ""
    """The variable that has a slope in each level; empty for intercepts."""


@dataclass(frozen=True, kw_only=True)
class ModelDescription:
    """How some estimates were obtained. A field left at its default gives a blank cell in a comparison."""

    nobs: int | None = None
    cov_type: str | None = None
    clusters: Sequence[tuple[str, int]] = ()
    """Each cluster variable with its number of clusters."""
    weights: tuple[str, WeightType] | None = None
    """The name of the weights, which is empty for an array, and their type."""
    weighting_method: str = ""
    """The name of an estimator that derives its own weights, such as "FGLS"."""
    fixed_effects: Sequence[FixedEffectSummary] = ()
    random_effects: str | None = None
    """The unit variable of a random-effects model."""
    lists_all_controls: bool = False
    """Whether the coefficients and effects are the whole model, so that a control not among them is absent."""
    has_sample_notes: bool = False
    """Whether notes that name no coefficient only report on the sample. A comparison leaves such notes out."""
    quantity: str = ""
    """A sentence that says what the estimates are, if they could be mistaken for coefficients."""
