"""Time from formula to standard errors, beside statsmodels, linearmodels and pyfixest.

    python benchmarks/speed.py           # everything; rewrites the table and the chart in docs/performance.md
    python benchmarks/speed.py HC3 IV    # only workloads whose name has one of these words; writes nothing

The run stops if a peer's standard errors disagree with ours.
"""

import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyfixest
import statsmodels.formula.api as smf
from common import DOCS, TEN, duration, machine, publish, regression_data, seconds, with_instruments, with_panel
from linearmodels import IV2SLS

import robustreg as rr

PEERS = ("statsmodels", "linearmodels", "pyfixest")
LEAN = {"lean": True, "copy_data": False, "store_data": False}
MILLION = 1_000_000
TURNS = 5


@dataclass
class Workload:
    name: str
    data: Callable[[], pd.DataFrame]
    formula: str = f"y ~ {TEN}"
    cov_type: str = "HC1"
    groups: str | None = None
    spelled: dict[str, str] = field(default_factory=dict)
    """The formula for peers that spell it otherwise."""

    def ours(self, data):
        model = rr.IV2SLS if "[" in self.formula else rr.OLS
        options = {"groups": self.groups} if self.groups else {}
        return model.from_formula(self.formula, data).fit(cov_type=self.cov_type, **options).bse

    def peers(self, data):
        """Each peer's calls; where there are several, the fastest counts."""
        vcov = {"CRV1": self.groups} if self.groups else self.cov_type

        def fixest(**options):
            formula = self.spelled.get("pyfixest", self.formula)
            return lambda: pyfixest.feols(formula, data, vcov=vcov, **LEAN, **options).se()

        def statsmodels():
            options = {"groups": data[self.groups]} if self.groups else None
            return smf.ols(self.formula, data).fit(cov_type=self.cov_type, cov_kwds=options).bse

        def linearmodels():
            options = {"cov_type": "clustered", "clusters": data[self.groups]} if self.groups else {}
            model = IV2SLS.from_formula(self.formula.replace("~", "~ 1 +", 1), data)
            return model.fit(debiased=True, **options).std_errors

        if "|" in self.formula:
            # Projections that have not converged in 300 sweeps are already far slower than LSMR.
            demeaners = pyfixest.MapDemeaner(fixef_maxiter=300), pyfixest.LsmrDemeaner()
            return {"pyfixest": [fixest(demeaner=demeaner) for demeaner in demeaners]}
        calls = {"statsmodels": [statsmodels], "linearmodels": [linearmodels], "pyfixest": [fixest()]}
        lacking = {"statsmodels": "[" in self.formula, "linearmodels": self.cov_type == "HC3"}
        return {peer: call for peer, call in calls.items() if not lacking.get(peer)}


def million():
    return regression_data(MILLION)


def with_text():
    labels = np.array([f"state {i:02}" for i in range(50)])
    return million().assign(state=np.random.default_rng(3).choice(labels, MILLION))


def with_missing():
    data, rng = million(), np.random.default_rng(4)
    holes = np.where(rng.random(MILLION) < 0.05, rng.integers(1, 11, MILLION), 0)
    return data.assign(**{f"x{j}": data[f"x{j}"].mask(holes == j) for j in range(1, 11)})


def with_positive():
    data = million()
    return data.assign(x1=np.exp(data.x1), x2=np.exp(data.x2))


def panel(mobile):
    return lambda: with_panel(million(), mobile)


TRANSFORMED = "y ~ np.log(x1) + np.log(x2) + x3 + I(x3**2) + x4 + I(x4**2) + x5*x6 + x7*x8 + x9 + x10"
ABSORBED = f"y ~ {TEN} | worker + firm"
WORKLOADS = [
    Workload("500 × 10, HC1", lambda: regression_data(500)),
    Workload("1M × 10, HC1", million),
    Workload("1M × 10, HC3", million, cov_type="HC3"),
    Workload("1M × 10, 1,000 clusters", million, cov_type="cluster", groups="cluster"),
    Workload("1M × 10 and text of 50 levels", with_text, f"y ~ {TEN} + state"),
    Workload("1M × 10, 5% of rows missing", with_missing),
    Workload("1M × 10, logs, squares, interactions", with_positive, TRANSFORMED),
    Workload(
        "100,000 × 500", lambda: regression_data(100_000, 500), "y ~ " + " + ".join(f"x{j + 1}" for j in range(500))
    ),
    Workload(
        "IV, 1M × 10 exogenous",
        lambda: with_instruments(million()),
        f"y ~ {TEN} + [e ~ z1 + z2]",
        spelled={"pyfixest": f"y ~ {TEN} | e ~ z1 + z2"},
    ),
    Workload("Two effects, random moves", panel(True), ABSORBED, "cluster", "firm"),
    Workload("Two effects, local moves", panel(False), ABSORBED, "cluster", "firm"),
]


def race(calls):
    """Each call's shortest time, or why it has none. They take turns, so that a busy moment hurts all alike."""
    times, ours = {}, None
    for turn in range(TURNS):
        for key, call in calls.items():
            if turn and (isinstance(times[key], str) or times[key] > max(4, 2 * _fastest_peer(times))):
                continue
            try:
                elapsed, errors = seconds(call, budget=0.5, least=1)
            except (ValueError, RecursionError, MemoryError) as error:
                if ours is None:
                    raise
                times[key] = f"fails ({type(error).__name__})"
                continue
            ours = errors if ours is None else ours
            if len(errors) != len(ours) or not np.allclose(np.sort(errors), np.sort(ours), rtol=1e-5, atol=0):
                raise SystemExit(f"The standard errors of {key} disagree with ours:\n{errors}\n{ours}")
            times[key] = min(elapsed, times.get(key, np.inf))
    return times, len(ours)


def _fastest_peer(times):
    return min(time for (name, _), time in times.items() if name in PEERS and isinstance(time, float))


def best(times, name):
    found = [time for (owner, _), time in times.items() if owner == name] or ["–"]
    return min((time for time in found if isinstance(time, float)), default=found[0])


def floor(rows, columns):
    """One product A′A of a ready matrix that holds the regressors and the outcome."""
    matrix = np.random.default_rng(0).normal(size=(columns + 1, rows))
    return seconds(lambda: matrix @ matrix.T, budget=1)[0]


def chart(ratios):
    _, ax = plt.subplots(figsize=(7, 4), layout="constrained")
    bars = ax.barh(list(ratios), list(ratios.values()), color="#2a6f97")
    ax.bar_label(bars, [f"{ratio:.0f}×" if ratio >= 10 else f"{ratio:.1f}×" for ratio in ratios.values()], padding=3)
    ax.axvline(1, color="0.3", linewidth=0.8)
    ax.invert_yaxis()
    ax.set_xlabel("Times faster than the fastest peer")
    ax.spines[["top", "right"]].set_visible(False)
    plt.savefig(DOCS / "speed.png", dpi=110)


def main(words):
    warnings.simplefilter("ignore")
    rows, ratios = [], {}
    for workload in WORKLOADS:
        if words and not any(word in workload.name for word in words):
            continue
        data = workload.data()
        entrants = {"robustreg": [partial(workload.ours, data)], **workload.peers(data)}
        times, k = race({(name, i): call for name, calls in entrants.items() for i, call in enumerate(calls)})
        elapsed, *peers = (best(times, name) for name in ("robustreg", *PEERS))
        ratios[workload.name] = min(time for time in peers if isinstance(time, float)) / elapsed
        cells = [duration(time) if isinstance(time, float) else time for time in peers]
        bare = duration(floor(len(data), k))
        rows.append([workload.name, bare, duration(elapsed), *cells, f"**{ratios[workload.name]:.1f}**"])
        print(*rows[-1], sep=" | ", flush=True)
    if not words:
        header = ["workload", "floor", "robustreg", *PEERS, "times faster"]
        publish("performance.md", "speed", rows, header, machine(*PEERS))
        chart(ratios)


if __name__ == "__main__":
    main(sys.argv[1:])
