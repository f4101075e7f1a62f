"""Row blocks on Dask (the `dask` extra). Each partition becomes a `LocalRows`, and runs the same kernels."""

from robustreg.distributed.design import DaskDesign, predict_lazily

__all__ = ["DaskDesign", "predict_lazily"]
