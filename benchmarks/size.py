"""How often a 5% test rejects a true null, by method and design, and when the table's note says so.

    python benchmarks/size.py [--samples 800]

Every design regresses y on a constant, x and two normal controls, and tests that x has no effect, which
is true. The first table runs each method through the package. The second shows what other thresholds for
the note would do, against each sample's own size, found by redrawing the errors with the regressors fixed.
"""

import argparse
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special
from tabulate import tabulate

import robustreg as rr
from robustreg.covariance import fragility

ALPHA = 0.05
BOOTSTRAP_REPS = 399
REDRAWS = 1000
THRESHOLDS = (0.06, 0.07, 0.075, 0.08, 0.09, 0.10, 0.12)
WELL_ABOVE = 0.12
UNEVEN = [5, 5, 5, 10, 10, 15, 20, 30, 60, 140]


class Design(NamedTuple):
    name: str
    well_behaved: bool
    x: Callable
    """From a generator and each row's cluster to the regressor."""
    sizes: list[int]
    """Of the clusters; all ones if the rows are independent."""
    spread: Callable = np.ones_like
    """From x to the errors' standard deviation."""


def normal(rng, g):
    """Half of the variance is common to a cluster."""
    return (rng.normal(size=g[-1] + 1)[g] + rng.normal(size=len(g))) / np.sqrt(2)


def lognormal(rng, g):
    return np.exp(normal(rng, g))


def treated(many):
    return lambda rng, g: 1.0 * (rng.permutation(g[-1] + 1) < many)[g]


DESIGNS = [
    Design("3 treated rows of 30", False, treated(3), [1] * 30),
    Design("lognormal x, n = 40, error s.d. = x", False, lognormal, [1] * 40, np.abs),
    Design("10 uneven clusters", False, normal, UNEVEN),
    Design("10 uneven clusters, 5 treated", False, treated(5), UNEVEN),
    Design("30 even clusters, 2 treated", False, treated(2), [10] * 30),
    Design("normal x, n = 50", True, normal, [1] * 50),
    Design("normal x, n = 100, error s.d. = exp(x/2)", True, normal, [1] * 100, lambda x: np.exp(x / 2)),
    Design("normal x, n = 500", True, normal, [1] * 500),
    Design("25 treated rows of 50", True, treated(25), [1] * 50),
    Design("20 even clusters", True, normal, [10] * 20),
    Design("20 even clusters, 10 treated", True, treated(10), [10] * 20),
    Design("50 even clusters", True, normal, [10] * 50),
]


def errors(design, rng, g, x, draws):
    """Rows × draws, with a correlation of one half within clusters."""
    common, own = rng.normal(size=(g[-1] + 1, draws))[g], rng.normal(size=(len(g), draws))
    return (common + own) * design.spread(x)[:, None]


def true_size(design, rng, g, X):
    """The size of the HC1 or CR1 test for these regressors. With one row a cluster, CR1 is HC1."""
    (n, k), clusters, A = X.shape, g[-1] + 1, np.linalg.pinv(X)
    y = errors(design, rng, g, X[:, 1], REDRAWS)
    sums = np.add.reduceat(A[1][:, None] * (y - X @ (A @ y)), np.searchsorted(g, range(clusters)))
    variance = (sums**2).sum(axis=0) * clusters / (clusters - 1) * (n - 1) / (n - k)
    critical = special.stdtrit(min(clusters - 1, n - k), 1 - ALPHA / 2)
    return np.mean((A[1] @ y) ** 2 > critical**2 * variance)


def one_sample(design, rng, redraw):
    g = np.repeat(np.arange(len(design.sizes)), design.sizes)
    X = np.column_stack([np.ones(len(g)), design.x(rng, g), rng.normal(size=(len(g), 2))])
    model = rr.OLS(errors(design, rng, g, X[:, 1], 1)[:, 0], X)
    family, options = ("CR", {"groups": g}) if max(design.sizes) > 1 else ("HC", {})
    usual = model.fit(f"{family}1", **options)
    name, scores = usual.params.index[1], usual._regression.scores
    pvalues = {
        "HC1 / CR1": usual.pvalues[name],
        "HC3 / CR3": model.fit(f"{family}3", **options).pvalues[name],
        "Satterthwaite": model.fit(f"{family}2", dof="satterthwaite", **options).t_test(name).pvalue,
        "bootstrap": rr.wild_bootstrap(usual, name, reps=BOOTSTRAP_REPS, seed=rng).pvalue,
    }
    groupings = [(key,) for key in scores.clusters.values()]
    implied = fragility.implied_size(*fragility.effective_df(scores, np.ones(4, dtype=bool), groupings))
    return {
        "design": design.name,
        **{method: pvalue <= ALPHA for method, pvalue in pvalues.items()},
        "note": any("rest on few" in note for note in usual.notes),
        "well behaved": design.well_behaved,
        "implied": implied[1],
        "worst implied": implied.max(),
        "true": true_size(design, rng, g, X) if redraw else np.nan,
    }


def by_threshold(samples):
    bad, good = samples[samples["true"] > WELL_ABOVE], samples[samples["well behaved"]]
    columns = {
        f"names x where its size is above {WELL_ABOVE:.0%}": bad["implied"],
        "appears on well-behaved data": good["worst implied"],
        "appears with normal x, n = 50": good["worst implied"][good.design == "normal x, n = 50"],
    }
    lines = {f"{at:.1%}": {label: (sizes > at).mean() for label, sizes in columns.items()} for at in THRESHOLDS}
    return pd.DataFrame(lines).T.rename_axis("threshold")


def show(shares):
    print(tabulate(100 * shares, headers="keys", tablefmt="pipe", floatfmt=".1f"), end="\n\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samples", type=int, default=800, help="for each design")
    many = parser.parse_args().samples
    lines = []
    for seed, design in enumerate(DESIGNS):
        rng = np.random.default_rng(seed)
        lines += [one_sample(design, rng, redraw=i % 10 == 0) for i in range(many)]
    samples = pd.DataFrame(lines)
    print(f"Percent of {many:,} samples in which a true null is rejected, and in which the note appears.\n")
    show(samples.loc[:, :"note"].groupby("design", sort=False).mean())
    print(f"Percent of samples in which the note would appear. It is set at {fragility.MOST_IMPLIED_SIZE:.1%}.\n")
    show(by_threshold(samples))


if __name__ == "__main__":
    main()
