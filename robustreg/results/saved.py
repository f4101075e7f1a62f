"""The saved format, key by key. No key follows from a field's name, so classes can change and files stay readable.

A change here raises `FORMAT_VERSION`, gets a migration like `from_format_1`, and new files in tests/saved.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from robustreg.coefficient_names import Component, variable_of
from robustreg.covariance.base import CovarianceLabels
from robustreg.covariance.sandwich import Sandwich
from robustreg.errors import Note
from robustreg.estimation.statistics import FitStatistics, FixedEffectSummary, PanelStatistics
from robustreg.inference.estimates import Estimates, estimates_of, inference_of
from robustreg.inference.hypothesis import HypothesisTest
from robustreg.inference.names import Names, factors_in
from robustreg.inference.saved import SavedDf, degrees_to_save
from robustreg.inference.state import Inference, TableText
from robustreg.margins.result import Margins, parts_of
from robustreg.results.base import Results, SavedFit, statistics_of
from robustreg.results.fgls import FGLSResults
from robustreg.results.iv import IVResults
from robustreg.results.panel import PanelResults, RandomEffectsResults

_KINDS: dict[str, type[Results]] = {
    "results": Results,
    "fgls": FGLSResults,
    "iv": IVResults,
    "between": PanelResults,
    "random effects": RandomEffectsResults,
}

# Each table maps a key of the file to the field that it holds.
_TEST = {
    "statistic": "statistic",
    "chi2": "chi2",
    "df_num": "df_num",
    "df_denom": "df_denom",
    "null": "null",
    "title": "title",
    "restrictions": "restrictions",
    "linear": "linear",
    "notes": "notes",
}
_FACTS = {
    "formula": "formula",
    "title": "title",
    "layout": "command",
    "cov_type": "cov_type",
    "clusters": "clusters",
    "small": "small",
    "nobs": "nobs",
    "df_model": "df_model",
    "df_resid": "df_resid",
    "has_constant": "has_constant",
    "ssr": "ssr",
    "centered_tss": "centered_tss",
    "uncentered_tss": "uncentered_tss",
    "log_determinant": "log_determinant",
    "sum_of_weights": "sum_of_weights",
    "footer": "footer",
    "classical": "classical",
    "outcome_mean": "outcome_mean",
    "weights": "weights",
    "kappa": "kappa",
    "first_stage_f": "first_stage_f",
    "rho": "rho",
}
_CAPTIONS = {"label": "label", "caption": "caption", "title": "title"}
_EFFECT = {"name": "name", "levels": "levels", "variables": "variables", "slope": "slope"}
_PANEL = {
    "unit": "unit",
    "rows": "rows",
    "units": "units",
    "fewest": "fewest",
    "most": "most",
    "within": "within",
    "between": "between",
    "overall": "overall",
    "sigma_u": "sigma_u",
    "sigma_e": "sigma_e",
}


def _written(value: object, keys: Mapping[str, str]) -> dict[str, object] | None:
    return None if value is None else {key: getattr(value, name) for key, name in keys.items()}


def _read(content: Mapping[str, Any], keys: Mapping[str, str]) -> dict[str, Any]:
    return {name: content[key] for key, name in keys.items()}


def _names_content(names: Names) -> dict[str, object]:
    return {
        "labels": names.labels,
        "terms": names.terms,
        "omitted": names.omitted,
        "order": names.order,
        "identities": [
            [name, [[part.variable, part.level, part.base] for part in parts]]
            for name, parts in names.identities.items()
        ],
    }


def _covariance_content(inference: Inference) -> dict[str, object]:
    sandwich = inference.sandwich
    return {
        "root": sandwich.bread_root,
        "meat": sandwich.meat,
        "df": sandwich.df,
        "floor": sandwich.floor,
        "blind": sandwich.inestimable_space,
        "most_restrictions": sandwich.max_restrictions,
        "why_singular": sandwich.why_singular,
        "satterthwaite": None if sandwich.satterthwaite_df is None else degrees_to_save(inference),
    }


def content_of(estimates: Estimates) -> dict[str, object]:
    inference = inference_of(estimates)
    content: dict[str, object] = {
        "kind": "estimates",
        "names": _names_content(inference.names),
        "params": inference.params,
        "inestimable": inference.inestimable,
        "covariance": _covariance_content(inference),
        "use_t": inference.use_t,
        "wording": {
            "outcome": inference.text.outcome,
            "above": inference.text.above,
            "notes": [[note, note.about if isinstance(note, Note) else []] for note in estimates.notes],
        },
    }
    if isinstance(estimates, Margins):
        grid, heading, label = parts_of(estimates)
        plain = [
            [name, [one if isinstance(one, str | int | float | None) else str(one) for one in grid[name]]]
            for name in grid
        ]
        content |= {"kind": "margins", "grid": plain, "heading": heading, "label": label}
    if isinstance(estimates, Results):
        statistics = statistics_of(estimates)
        content |= {
            "kind": next(kind for kind, cls in _KINDS.items() if cls is type(estimates)),
            "facts": _written(statistics, _FACTS),
            "captions": _written(statistics.covariance_labels, _CAPTIONS),
            "absorbed": [_written(effect, _EFFECT) for effect in statistics.absorbed],
            "panel": _written(statistics.panel, _PANEL),
            "model_test": _written(estimates.model_test, _TEST),
        }
    return content


def estimates_from(content: Mapping[str, Any]) -> Estimates:
    names, covariance, wording = content["names"], content["covariance"], content["wording"]
    size, degrees, inestimable_space = len(covariance["meat"]), covariance["satterthwaite"], covariance["blind"]
    root = np.array(covariance["root"], dtype=float).reshape(len(content["params"]), size)
    sandwich = Sandwich(
        root,
        np.array(covariance["meat"], dtype=float).reshape(size, size),
        covariance["df"],
        covariance["floor"],
        None if degrees is None else SavedDf(tuple((root[list(rows)], df) for rows, df in degrees)),
        None if inestimable_space is None else np.array(inestimable_space, dtype=float),
        covariance["most_restrictions"],
        covariance["why_singular"],
    )
    identities = {name: tuple(Component(*part) for part in parts) for name, parts in names["identities"]}
    inference = Inference(
        Names(names["labels"], names["terms"], names["omitted"], names["order"], identities),
        np.array(content["params"], dtype=float),
        sandwich,
        content["use_t"],
        TableText(wording["outcome"], wording["above"], tuple(Note(text, about) for text, about in wording["notes"])),
        content["inestimable"],
    )
    if content["kind"] == "estimates":
        return estimates_of(inference)
    if content["kind"] == "margins":
        return Margins(inference, dict(content["grid"]), content["heading"], content["label"])
    statistics = FitStatistics(
        **_read(content["facts"], _FACTS),
        covariance_labels=CovarianceLabels(**_read(content["captions"], _CAPTIONS)),
        absorbed=tuple(FixedEffectSummary(**_read(effect, _EFFECT)) for effect in content["absorbed"]),
        panel=content["panel"] and PanelStatistics(**_read(content["panel"], _PANEL)),
    )
    test = content["model_test"] and HypothesisTest(**_read(content["model_test"], _TEST))
    return _KINDS[content["kind"]](SavedFit(inference, statistics, test))


def from_format_1(content: Mapping[str, Any]) -> dict[str, object]:
    """Format 1 knew no identities and no outcome's mean, and kept some figures only in the table's wording."""
    labels, wording = content["names"]["labels"], content["wording"]
    notes = [
        (note, [name for name in labels if f"{name} (" in note] * ("rest on few" in note)) for note in wording["notes"]
    ]
    newer = {
        **content,
        "inestimable": (),
        "wording": wording | {"notes": notes},
        "names": content["names"] | {"identities": ()},
    }
    if content["kind"] == "estimates":
        return newer
    facts, extras = content["facts"], content["facts"]["extras"]
    figures = {
        "classical": not facts["label"],
        "outcome_mean": None,
        "weights": None if facts["sum_of_weights"] is None else ("", "analytic"),
        "kappa": extras.get("kappa"),
        "first_stage_f": extras.get("first_stage_f"),
        "rho": extras.get("rho"),
    }
    title = facts["title"] if facts["caption"].startswith("Maximum lag") else ""
    absorbed = [
        {"name": name, "levels": levels, "variables": tuple(map(variable_of, factors_in(name))), "slope": ""}
        for name, levels in facts["absorbed"]
    ]
    captions = {"label": facts["label"], "caption": facts["caption"], "title": title}
    return newer | {"facts": facts | figures, "captions": captions, "absorbed": absorbed, "panel": None}
