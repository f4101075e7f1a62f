"""SuperLU's factorization of a symmetric matrix, with its failures told apart."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal

from scipy import sparse

if TYPE_CHECKING:
    from scipy.sparse.linalg import SuperLU


def symmetric_lu(
    matrix: sparse.csc_array, ordering: Literal["NATURAL", "MMD_AT_PLUS_A"], supernode_size: int | None = None
) -> SuperLU | None:
    """The LU factorization with pivots on the diagonal; None if the matrix is singular.

    SuperLU raises RuntimeError for a singular matrix, but also when it cannot allocate memory. The second case is
    raised as a MemoryError here.
    """
    from scipy.sparse.linalg import splu

    options = {"SymmetricMode": True}
    try:
        return splu(
            matrix, ordering, diag_pivot_thresh=0.0, relax=supernode_size, panel_size=supernode_size, options=options
        )
    except RuntimeError as error:
        message = str(error).lower()
        if "singular" in message:
            return None
        if "alloc" in message or "memory" in message:
            raise MemoryError(str(error)) from error
        raise
