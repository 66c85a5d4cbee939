"""The covariates that stand for a category with many levels."""

import os
from dataclasses import replace

import numpy as np

from jaxgps._data.many_levels import ManyLevels
from jaxgps._data.margins import with_covariates
from jaxgps._data.study import Study
from jaxgps._errors import InputError, listing
from jaxgps._nuisance.exposure import model_exposure
from jaxgps._nuisance.heaps import find_heaps
from jaxgps._nuisance.penalized.rows import TrainingRows
from jaxgps._nuisance.penalized.selection import Selection
from jaxgps._nuisance.training import standardized_covariates, widened_basis
from jaxgps._numerics.level_effects import LevelEffects
from jaxgps._numerics.splines import NormalScores, demmler_reinsch, place_knots
from jaxgps._runtime.process import one_blas_thread

O = dict(spl=0, rounds=2, blup=1, size=1, gap=1, raw=0, mbar=0, sq=0, quick=0, sd=0, cube=0, mm=0, rs=0, scale='u')

def _std(v):
    v = v - v.mean(-1, keepdims=True)
    return v / (v.std(-1, keepdims=True) + 1e-300)

def _bends(v, count):
    knots = place_knots(np.sort(v), 7)
    if len(knots) < 3 or not count: return np.empty((0, len(v)))
    return _std(demmler_reinsch(v, knots).first(count)(v))

@one_blas_thread()
def with_summaries(study):
    if not study.many_levels: return study
    people, x = study.copies, standardized_covariates(study)
    reg = LevelEffects([c.codes for c in study.many_levels], people)
    cat = study.many_levels[0]
    t = study.dose
    u = NormalScores.of(np.sort(t))(t)
    design = x
    if O['scale']=='t': u=_std(t)
    for _ in range(O["rounds"] * bool(len(x))):
        eff = _std(reg.fitted(reg.without_covariates(u[None], design)))
        data = TrainingRows(np.vstack([x, eff]), t, np.zeros(study.n), people / people.mean(), np.zeros(study.n), None)
        data = data.take(data.spread_out(16000))
        model = model_exposure(Selection(data, widened_basis(np.ones((1, data.n)), data.t, 5), bool(O["quick"])))
        m = _std(model.score_of(np.vstack([x, 0 * eff])))
        design = np.vstack([x, m, _bends(m, 2)])
    F = np.vstack([u, *[_std(t)] * O["raw"], _bends(u, O["spl"]), *[t == h for h in find_heaps(t)]])
    left = reg.without_covariates(F, design)
    E = reg.fitted(left)
    cols = {f"h[{j}]": e for j, e in enumerate(E)}
    if O["raw"] and np.corrcoef(t, u)[0, 1] > 0.995: del cols["h[1]"]
    sizes = np.bincount(cat.codes, people)[cat.codes]
    within = left[0] - E[0]
    s2 = people @ within**2 / (people.sum() - cat.count)
    e = E[0] - E[0].mean()
    tau = max(np.mean(e**2 - s2 / sizes), 1e-3 * s2)
    if sizes.std() > 0:
        if O["blup"]: cols["h[blup]"] = e * tau / (tau + s2 / sizes)
        if O["size"]: cols["h[size]"] = np.log(sizes)
    if O["mbar"]: cols["h[m]"] = cat.means(m, people)
    if O["sq"]: cols["h[sq]"] = cat.means(within**2, people)
    r = left[0]
    var = cat.means(within**2, people)
    if O["sd"]: cols["h[sd]"] = var**.5
    if O["cube"]==1: cols["h[cube]"] = cat.means(within**3, people)
    if O["cube"]==2: cols["h[cube]"] = cat.means(within**3, people) / (var + .1*s2)
    if O["mm"]:
        import pandas as pd
        gb = pd.Series(within).groupby(cat.codes)
        cols["h[min]"], cols["h[max]"] = gb.transform("min").values, gb.transform("max").values
    if O["rs"]:
        for j, b in enumerate(_bends(r, O["rs"])): cols[f"h[rs{j}]"] = cat.means(b, people)
    w = study.c * (1 if study.rows.offset is None else np.exp(study.rows.offset))
    if O["gap"] and w.std() > 0:
        cols["h[gap]"] = cat.means(within, w) * (1 if O["gap"] == 2 else sizes**2 / (sizes**2 + 400))
    usual = (e * sizes - e - within) / (sizes - 1 + s2 / tau)
    study = with_covariates(study, cols)
    return replace(study, many_levels=(replace(cat, summaries=tuple(cols), usual_doses={study.exposure: usual}),))
