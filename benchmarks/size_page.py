"""Write the tables and the picture of docs/simulations.md from size_results.csv, without simulating anything.

    python benchmarks/size_page.py

Each table maps the names of designs and tests, as size.py prints them, to the descriptions that the page shows.
"""

import json
import re
from functools import partial
from pathlib import Path

import size_results
from matplotlib.figure import Figure

PAGE = Path(__file__).resolve().parent.parent / "docs" / "simulations.md"
PICTURE = PAGE.with_suffix(".png")
_TABLE = re.compile(r"(?<=<!-- table: )(?P<name>[\w -]+) -->\n.*?(?=<!-- end -->)", re.S)

METHODS = {"usual": "HC1 or CR1", "HC3, CR3": "HC3 or CR3", "Satterthwaite": "Satterthwaite", "bootstrap": "Bootstrap"}
HC_METHODS = {"nonrobust": "Classical", "HC0": "HC0", "usual": "HC1", "HC2": "HC2", "HC3, CR3": "HC3"}
HC_REMEDIES = {"usual": "HC1", "Satterthwaite": "Satterthwaite", "bootstrap": "Bootstrap"}
CLUSTER_METHODS = METHODS | {"usual": "CR1", "HC3, CR3": "CR3"}

INDEPENDENT = {
    "50 rows": "50 observations, homoskedastic errors",
    "200 rows, error s.d. exp(x/2)": "200 observations, error s.d. exp(x/2)",
    "3 treated rows of 30": "30 observations, of which 3 are treated",
    "40 rows, lognormal x, error s.d. x": "40 observations, lognormal x, error s.d. x",
    "200 rows, lognormal x, error s.d. x": "200 observations, lognormal x, error s.d. x",
}
CLUSTERS = {
    "50 clusters": "50 equal clusters",
    "50 clusters, frequency weights": "50 equal clusters, frequency weights",
    "50 clusters, probability weights": "50 equal clusters, probability weights",
    "20 clusters": "20 equal clusters",
    "6 clusters": "6 equal clusters",
    "10 uneven clusters": "10 unequal clusters",
    "10 uneven clusters, absorbed, weighted": "10 unequal clusters, fixed effects, probability weights",
    "25 clusters, 7 controls that vary between them": "25 clusters, 7 controls that vary mostly between clusters",
    "diff-in-diff, 20 of 40 treated": "Difference-in-differences, 20 of 40 clusters treated",
    "diff-in-diff, 3 of 30 treated and noisier": "Difference-in-differences, 3 of 30 treated, noisier if treated",
    "diff-in-diff, 2 of 30 treated": "Difference-in-differences, 2 of 30 clusters treated",
    "diff-in-diff, 1 of 30 treated": "Difference-in-differences, 1 of 30 clusters treated",
    "Wald test of 2, 15 clusters": "Joint test of 2 coefficients, 15 clusters",
    "two-way, 30 × 30": "Two-way clustering, 30 units and 30 periods",
    "two-way, 40 × 5": "Two-way clustering, 40 units and 5 periods",
}
INSTRUMENTS = {
    "2SLS, 200 rows": "2SLS, 200 observations, 2 strong instruments",
    "2SLS, 200 rows, weak": "2SLS, 200 observations, 3 weak instruments",
    "2SLS, 200 rows, 15 instruments": "2SLS, 200 observations, 15 instruments",
    "2SLS, 60 clusters, absorbed, weighted": "2SLS, 60 clusters, fixed effects, probability weights",
    "2SLS, 10 uneven clusters": "2SLS, 10 unequal clusters, 2 instruments",
    "2SLS, 20 clusters, 6 weak instruments": "2SLS, 20 clusters, 6 weak instruments",
    "LIML, 12 clusters": "LIML, 12 clusters, 3 instruments",
}
TIME_AND_SPACE = {
    "HAC, 300 periods, ρ = 0.3": "Newey-West, 300 periods, autocorrelation 0.3",
    "HAC, 200 periods, ρ = 0.7": "Newey-West, 200 periods, autocorrelation 0.7",
    "HAC, 100 periods, ρ = 0.9": "Newey-West, 100 periods, autocorrelation 0.9",
    "HAC, dummy on one period": "Newey-West, 100 periods, x is a dummy for one period",
    "HAC, panel of 50 × 8, unit shocks": "Newey-West, 50 units and 8 periods, a permanent shock to each unit",
    "Driscoll-Kraay, 150 periods": "Driscoll-Kraay, 150 periods",
    "Driscoll-Kraay, 5 periods": "Driscoll-Kraay, 5 periods",
    "Driscoll-Kraay, 60 periods, ρ = 0.8": "Driscoll-Kraay, 60 periods, autocorrelation 0.8",
    "Conley, 300 places": "Conley, 300 locations",
    "Conley, 45 places": "Conley, 45 locations",
}
ESTIMATORS = {
    "FGLS, 300 rows": "FGLS, 300 observations, error s.d. exp(x/2)",
    "FGLS, 25 rows": "FGLS, 25 observations, error s.d. exp(x/2)",
    "Prais-Winsten, 100 periods, ρ = 0.8": "Prais-Winsten, 100 periods, autocorrelation 0.8",
    "Prais-Winsten, 40 periods, x a trend": "Prais-Winsten, 40 periods, autocorrelation 0.8, x is a time trend",
    "GMM, 300 rows": "GMM, 300 observations, 3 instruments",
    "GMM, 25 clusters, 4 instruments": "GMM, 25 clusters, 4 instruments",
    "random effects, 60 units": "Random effects, 60 units, clustered by unit",
    "random effects, 8 units": "Random effects, 8 units, clustered by unit",
}

_ROWS, _UNEQUAL = {"200 rows": "200 observations"}, {"10 uneven clusters": "10 unequal clusters"}
_SAMPLED = {"200 rows, probability weights": "200 observations, probability weights"}


def _same(*designs):
    """Designs whose names need no more explanation than the standard term for rows."""
    return {design: design.replace(" rows", " observations") for design in designs}


AFTER_THE_FIT = {
    "margins": ("`margins`", _ROWS | _UNEQUAL),
    "interval of the mean": ("Confidence interval of a prediction", _ROWS | _UNEQUAL),
    "interval of a new row": ("Prediction interval for a new observation", _SAMPLED),
    "fit_constrained": ("t test after `fit_constrained`", _ROWS | _UNEQUAL),
    "overall F test": ("Overall F test of 3 slopes", _same("80 clusters", "12 clusters")),
    "suest": ("Test across two fits with `suest`", _same("60 clusters", "8 clusters")),
    "conf_band": ("`conf_band` for 6 coefficients", _same("300 rows")),
    "max-t": ("Max-t p-values for 6 coefficients", _same("300 rows")),
    "holm": ("Holm's p-values for 6 coefficients", _same("15 clusters")),
    "holm, CR2": ("Holm's p-values for 6 coefficients, with CR2", _same("15 clusters")),
}
IV_TESTS = {
    "Anderson-Rubin": (
        "Anderson-Rubin",
        {"200 rows, weak": "200 observations, 4 weak instruments", "15 clusters": "15 clusters, 4 instruments"},
    ),
    "CLR": (
        "Conditional likelihood ratio",
        _same(
            "400 rows, 4 irrelevant instruments",
            "400 rows, 30 irrelevant instruments",
            "400 rows, HC1, 30 irrelevant instruments",
            "200 clusters, 4 weak instruments",
            "50 clusters, 3 weak instruments",
        ),
    ),
    "underidentification": ("Underidentification", _same("200 clusters, 4 irrelevant instruments")),
    "first-stage F": ("First-stage F", {"15 clusters": "15 clusters, 4 irrelevant instruments"}),
    "effective F": (
        "Effective F, against a bias of 10%",
        _same("400 rows, 4 borderline instruments", "40 rows, 15 borderline instruments"),
    ),
    "Sargan": ("Sargan's overidentification test", {"100 × 2, absorbed": "100 units and 2 periods, fixed effects"}),
    "Hansen": ("Hansen's overidentification test", _same("100 clusters")),
    "C": ("C test of one instrument", _same("200 clusters, 4 strong instruments")),
    "Wu-Hausman": ("Wu-Hausman test of exogeneity", _same("100 clusters") | _UNEQUAL),
}
DIAGNOSTICS = {
    "Breusch-Pagan": ("`breusch_pagan`", _SAMPLED),
    "White": ("`white`", {"20 × 15, absorbed": "20 units and 15 periods, fixed effects"}),
    "RESET": ("`reset`", _same("100 rows", "100 rows, lognormal x, HC1")),
    "Breusch-Godfrey": (
        "`breusch_godfrey`",
        _same("100 periods") | {"50 × 4, absorbed": "50 units and 4 periods, fixed effects"},
    ),
    "hausman": ("`hausman`", _same("80 units")),
    "mundlak": ("`mundlak`", _same("100 units", "15 units")),
    "panel_serial": ("`panel_serial`", _same("100 units")),
    "random_effects_lm": ("`random_effects_lm`", _same("30 units")),
}

STAGGERED = {
    "5 cohorts of 40, 120 controls": "5 cohorts of 40 units, 120 never treated",
    "5 cohorts of 40, 40 controls": "5 cohorts of 40 units, 40 never treated",
    "5 cohorts of 20, 60 controls": "5 cohorts of 20 units, 60 never treated",
    "5 cohorts of 10, 30 controls": "5 cohorts of 10 units, 30 never treated",
    "5 cohorts of 3, 35 controls": "5 cohorts of 3 units, 35 never treated",
    "1 cohort of 5, 45 controls": "1 cohort of 5 units, 45 never treated",
    "5 cohorts of 20, 4 controls": "5 cohorts of 20 units, 4 never treated",
    "5 cohorts of 20, none never treated": "5 cohorts of 20 units, none never treated",
}
STAGGERED_METHODS = {
    "callaway-santanna": "Callaway-Sant'Anna",
    "sun-abraham": "Sun-Abraham",
    "imputation": "Imputation",
}
STAGGERED_TESTS = {
    "DiD: ATT": "`ATT`",
    "DiD: band of the event study": "`conf_band` of the event study",
    "DiD: pretrend_test": "`pretrend_test`",
    "DiD: pretrend_test(cells=True)": "With `cells=True`",
}
DYNAMIC = {
    f"{name}; {sample}": f"{label}; {sample}"
    for name, label, sample in [
        ("difference", "Difference", "500 units, 6 periods, ρ = 0.5"),
        ("difference, uncorrected", "Difference, without the correction", "100 units, 8 periods, ρ = 0.5"),
        ("difference, weak", "Difference, a persistent outcome", "200 units, 6 periods, ρ = 0.95"),
        ("difference, 56 instruments", "Difference, 56 instruments", "30 units, 12 periods, ρ = 0.5"),
        ("difference, collapsed", "Difference, collapsed", "100 units, 12 periods, ρ = 0.5"),
        ("system", "System", "500 units, 6 periods, ρ = 0.5"),
        ("system, 67 instruments", "System, 67 instruments", "100 units, 12 periods, ρ = 0.5"),
        ("system, weak: large unit effects", "System, unit effects' s.d. 3", "500 units, 6 periods, ρ = 0.8"),
        (
            "system, large unit effects, one step",
            "System, one step, unit effects' s.d. 2.5",
            "2,000 units, 6 periods, ρ = 0.5",
        ),
    ]
}
DYNAMIC_TESTS = {
    "PanelGMM, z test of the lag": "z test of ρ",
    "PanelGMM, AR(2)": "AR(2)",
    "PanelGMM, Hansen": "Hansen",
    "PanelGMM, Sargan": "Sargan",
    "PanelGMM, level instruments": "Difference-in-Hansen",
}
SURVEYS = _same("100 strata", "30 strata", "8 strata") | {
    "30 strata, unequal weights": "30 strata, very unequal weights",
    "30 strata, a subpopulation in few PSUs": "30 strata, a subpopulation in few PSUs",
}
SURVEY_TESTS = {"survey t": "t test", "adjusted F": "Adjusted F test of 3 coefficients"}
PICTURED = {
    design: (INDEPENDENT | CLUSTERS | INSTRUMENTS)[design]
    for design in [
        "200 rows, error s.d. exp(x/2)",
        "3 treated rows of 30",
        "40 rows, lognormal x, error s.d. x",
        "50 clusters",
        "20 clusters",
        "6 clusters",
        "10 uneven clusters",
        "diff-in-diff, 20 of 40 treated",
        "diff-in-diff, 2 of 30 treated",
        "diff-in-diff, 1 of 30 treated",
        "2SLS, 200 rows",
        "2SLS, 200 rows, weak",
    ]
}


def _markdown(labels, columns, lines):
    rule = ["---"] * len(labels) + ["--:"] * len(columns)
    return "".join(f"| {' | '.join(line)} |\n" for line in [[*labels, *columns], rule, *lines])


def _cell(rate):
    if rate is None:
        return "not run"
    if rate.rejected is None:
        return "no p-value"
    if rate.rejected_without_warning is None:
        return f"{rate.rejected}%"
    return f"{rate.rejected}%<br><small>{rate.rejected_without_warning}% without a warning</small>"


def _by_method(designs, methods, rates):
    lines = [[label, *(_cell(rates.get((design, test))) for test in methods)] for design, label in designs.items()]
    return _markdown(["Design"], methods.values(), lines)


def _by_design(designs, rates):
    lines = [[label, _cell(rates[design, "usual"])] for design, label in designs.items()]
    return _markdown(["Method and design"], ["Rejection rate"], lines)


def _by_test(tests, rates):
    lines = [
        [title, label, _cell(rates[design, test])]
        for test, (title, designs) in tests.items()
        for design, label in designs.items()
    ]
    return _markdown(["Test", "Design"], ["Rejection rate"], lines)


def _staggered(rates):
    lines = [
        [label, title, *(_cell(rates.get((f"{method}, {design}", test))) for test in STAGGERED_TESTS)]
        for design, label in STAGGERED.items()
        for method, title in STAGGERED_METHODS.items()
    ]
    return _markdown(["Design", "Method"], STAGGERED_TESTS.values(), lines)


TABLES = {
    "independent": partial(_by_method, INDEPENDENT, HC_METHODS),
    "remedies": partial(_by_method, INDEPENDENT | _SAMPLED, HC_REMEDIES),
    "clusters": partial(_by_method, CLUSTERS, CLUSTER_METHODS),
    "instruments": partial(_by_method, INSTRUMENTS, METHODS),
    "time and space": partial(_by_design, TIME_AND_SPACE),
    "estimators": partial(_by_design, ESTIMATORS),
    "after the fit": partial(_by_test, AFTER_THE_FIT),
    "IV tests": partial(_by_test, IV_TESTS),
    "diagnostics": partial(_by_test, DIAGNOSTICS),
    "staggered": _staggered,
    "dynamic panels": partial(_by_method, DYNAMIC, DYNAMIC_TESTS),
    "surveys": partial(_by_method, SURVEYS, SURVEY_TESTS),
}


def with_tables(text, rates):
    """The page's text, with each marked table written anew."""
    return _TABLE.sub(lambda mark: f"{mark['name']} -->\n\n{TABLES[mark['name']](rates)}\n", text)


def points(rates):
    """What the picture shows: for each method, its rejection rate in each design, or None."""
    rejected = {names: rate.rejected for names, rate in rates.items()}
    return {
        method: {label: rejected.get((design, test)) for design, label in PICTURED.items()}
        for test, method in METHODS.items()
    }


def draw(shown):
    figure = Figure(figsize=(9, 6), layout="constrained")
    ax = figure.subplots()
    styles = zip("osD^", ["#d55e00", "#e69f00", "#0072b2", "#009e73"], [-0.27, -0.09, 0.09, 0.27], strict=True)
    for (method, rates), (marker, color, shift) in zip(shown.items(), styles, strict=True):
        places = [(rate, i + shift) for i, rate in enumerate(rates.values()) if rate is not None]
        ax.plot(*zip(*places, strict=True), marker, color=color, markersize=5.5, label=method)
    for i in range(0, len(PICTURED), 2):
        ax.axhspan(i - 0.5, i + 0.5, color="0.95", zorder=0)
    ax.axvline(5, color="0.3", linewidth=1, zorder=1, label="The nominal 5%")
    ax.set_yticks(range(len(PICTURED)), PICTURED.values())
    ax.set(ylim=(len(PICTURED) - 0.5, -0.5), xlabel="Rejection rate of a true null hypothesis (%)")
    ax.legend(loc="upper right")
    return figure


def write():
    rates = size_results.read()
    PAGE.write_text(with_tables(PAGE.read_text("utf-8"), rates), "utf-8")
    shown = points(rates)
    draw(shown).savefig(PICTURE, dpi=110, metadata={"Description": json.dumps(shown)})


if __name__ == "__main__":
    write()
