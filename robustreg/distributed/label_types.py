"""Checking that a categorical variable has one type in all partitions, so that 5 and "5" are not two levels."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from robustreg.data.variables import Labels
from robustreg.errors import DataError
from robustreg.sample.counts import Variables

_TYPES = {"string": "text", "bytes": "bytes", "date": "dates", "datetime64": "timestamps", "period": "periods"}
"""The word for each of pandas' inferred types whose values never equal those of another."""


@dataclass(frozen=True)
class LabelTypes:
    """The type of each categorical variable, by name. Adding those of two partitions raises an error if they differ."""

    types: Mapping[str, str]

    @classmethod
    def of(cls, variables: Variables) -> LabelTypes:
        """The types in one partition. A partition that is outside the sample may have any types."""
        if (keep := variables.keep()) is not None and not keep.any():
            return cls({})
        types = {
            name: "numeric" if variable.levels.dtype.kind in "iufb" else _TYPES.get(variable.levels.inferred_type)
            for name, variable in variables.named()
            if isinstance(variable, Labels) and len(variable.levels)
        }
        return cls({name: word for name, word in types.items() if word is not None})

    def __add__(self, other: LabelTypes) -> LabelTypes:
        for name, own in self.types.items():
            if (others := other.types.get(name, own)) != own:
                first, second = sorted([own, others])
                raise DataError(
                    f"{name} is {first} in some Dask partitions and {second} in others, so one label would count as "
                    "two. Give it one type when the files are read, for example with dtype=."
                )
        return LabelTypes({**self.types, **other.types})
