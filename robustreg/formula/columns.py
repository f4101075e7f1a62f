"""Filling a block of the design matrix from numbers and category codes."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from robustreg.algebra.matrix import Array, Matrix
from robustreg.algebra.rows import Block
from robustreg.coefficient_names import Component, Identity
from robustreg.data.variables import FLOAT64

_SCATTER_FROM = 12
"""Indicator columns are held as codes from this many on."""


@dataclass(frozen=True)
class FactorColumns:
    """One factor's share in a piece: its numbers as they are, or its codes through a contrast."""

    key: Hashable
    """A factor's code, or the key of other values among the sample's rows."""
    width: int
    column_of: Array | None = None
    """For indicator coding, the column of each level, or −1 for the base."""
    contrast: Array | None = None
    """For any other coding, columns × levels."""

    @property
    def is_vector(self) -> bool:
        return self.width == 1 and self.column_of is None and self.contrast is None

    def values(self, block: Block) -> Array:
        """width × rows."""
        values = block[self.key]
        if self.column_of is not None:
            return self.column_of[values] == np.arange(self.width)[:, None]
        if self.contrast is not None:
            return self.contrast[:, values]
        return values.reshape(block.size, self.width).T


@dataclass(frozen=True)
class Subterm:
    """Adjacent columns that are all products of its parts' columns, the first part changing fastest."""

    term: str
    names: tuple[str, ...]
    factors: tuple[FactorColumns, ...] = ()
    precision: float = FLOAT64
    identities: tuple[Identity, ...] = ((),)
    bases: tuple[bool, ...] = (False,)
    """Which columns hold a base level although they have a column for it: one that `Treatment` names, or False."""

    @cached_property
    def is_product(self) -> bool:
        """Whether it is one column, the product of plain vectors."""
        return all(part.is_vector for part in self.factors)

    @cached_property
    def scattered(self) -> bool:
        return len(self.names) >= _SCATTER_FROM and all(p.column_of is not None or p.is_vector for p in self.factors)

    def fill(self, block: Block, out: Array) -> None:
        if not self.factors:
            out.fill(1.0)
        elif self.is_product:
            block.copy(self.factors[0].key, out[0])
            for part in self.factors[1:]:
                out *= block[part.key]
        else:
            values = self.factors[0].values(block)
            for part in self.factors[1:]:
                values = np.multiply(part.values(block)[:, None], values, dtype=float).reshape(-1, block.size)
            out[:] = values

    def entries(self, block: Block, start: int) -> tuple[Array, Array]:
        """Each row's one nonzero column, counted from `start`, and its value."""
        index, value, stride = np.full(block.size, start), np.ones(block.size), 1
        for part in self.factors:
            if part.column_of is None:
                value *= part.values(block)[0]
            else:
                index += (stride * np.maximum(part.column_of, 0))[block[part.key]]
                value *= (part.column_of >= 0)[block[part.key]]
                stride *= part.width
        return index, value


@dataclass(frozen=True)
class Columns:
    """Named columns of a design matrix. Calling it fills a block."""

    subterms: tuple[Subterm, ...] = ()

    def __add__(self, other: Columns) -> Columns:
        return Columns(self.subterms + other.subterms)

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def names(self) -> list[str]:
        return [name for piece in self.subterms for name in piece.names]

    @property
    def terms(self) -> list[str]:
        """The term of each column."""
        return [piece.term for piece in self.subterms for _ in piece.names]

    @property
    def identities(self) -> list[Identity]:
        return [identity for piece in self.subterms for identity in piece.identities]

    @property
    def bases(self) -> list[bool]:
        return [base for piece in self.subterms for base in piece.bases]

    @property
    def precision(self) -> Array:
        return np.array([piece.precision for piece in self.subterms for _ in piece.names])

    @property
    def reads(self) -> list[Hashable]:
        """The keys of all the rows' values that it needs."""
        return list(dict.fromkeys(part.key for piece in self.subterms for part in piece.factors))

    @property
    def keys(self) -> list[str]:
        """Those that are codes of the formula's factors."""
        return [key for key in self.reads if isinstance(key, str)]

    @property
    def ones_first(self) -> bool:
        return bool(self.subterms) and not self.subterms[0].factors

    @cached_property
    def dense_at(self) -> Array:
        return np.array([not piece.scattered for piece in self.subterms for _ in piece.names]).nonzero()[0]

    @cached_property
    def _plan(self) -> list[tuple[Subterm, int, int, Hashable | None]]:
        """Each piece, its first dense line, its first column, and its key if it is a plain vector."""
        plan, line, start = [], 0, 0
        for piece in self.subterms:
            plan.append(
                (piece, line, start, piece.factors[0].key if len(piece.factors) == 1 and piece.is_product else None)
            )
            line, start = line + len(piece.names) * (not piece.scattered), start + len(piece.names)
        return plan

    def shifted(self, block: Block, offsets: Sequence[float]) -> Matrix:
        """The block with a number added to each dense column, if any are given."""
        dense, scattered = np.empty((len(self.dense_at), block.size)), []
        for piece, line, start, key in self._plan:
            if key is not None:
                block.copy(key, dense[line], offsets[line] if offsets else 0.0)
            elif piece.scattered:
                scattered.append(piece.entries(block, start))
            else:
                piece.fill(block, own := dense[line : line + len(piece.names)])
                if any(shifts := offsets[line : line + len(own)]):
                    own += np.array(shifts)[:, None]
        return Matrix(dense, self.dense_at, len(self.names), scattered)

    def __call__(self, block: Block) -> Matrix:
        return self.shifted(block, ())


def ones(name: str = "Intercept") -> Columns:
    return Columns((Subterm(name, (name,)),))


def single(key: Hashable, name: str, precision: float = FLOAT64) -> Columns:
    """One numeric variable."""
    return Columns((Subterm(name, (name,), (FactorColumns(key, 1),), precision, ((Component(name),),)),))
