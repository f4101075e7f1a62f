"""The public names, and what importing the package loads."""

import subprocess
import sys

import robustreg


def test_every_public_name_resolves():
    assert [getattr(robustreg, name).__name__.split(".")[-1] for name in robustreg.__all__] == robustreg.__all__
    assert not hasattr(robustreg, "summary_col")


def test_importing_loads_nothing_optional_or_slow():
    heavy = "{'matplotlib', 'dask', 'scipy.stats', 'statsmodels', 'scipy.optimize', 'openpyxl', 'docx'}"
    code = f"import sys, robustreg; print({heavy} & set(sys.modules)); print(robustreg.diagnostics.white.__name__)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == ["set()", "white"]


def test_importing_does_not_load_the_sparse_solvers():
    def loads_them(module):
        code = f"import sys, {module}; print('scipy.sparse.linalg' in sys.modules)"
        return subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "True"

    assert loads_them("robustreg") == loads_them("scipy.sparse, scipy.special")  # an older scipy loads them itself
