"""Caps, floors and functions of the dose, against a known truth and against each other."""

import functools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import fit, quietly, said, with_causes
from scipy.special import expit

import jaxgps


def risk(data, t):
    return expit(-1.5 + 0.5 * t + 0.2 * t * data.a + 0.6 * data.a + 0.3 * data.b**2)


def people(n):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=list("abc"))
    data["t"] = 0.5 * data.a + 0.2 * data.b**2 + rng.normal(size=n)
    return data.assign(ill=rng.random(n) < risk(data, data.t))


@functools.cache
def fitted():
    return fit(people(5000), "ill ~ s(t)", family="binomial")


@pytest.mark.parametrize(
    ("options", "policy"),
    [
        ({"at_most": 0.2}, lambda t: t.clip(upper=0.2)),
        ({"at_least": 0.2}, lambda t: t.clip(lower=0.2)),
        ({"delta": -0.5, "at_least": -1}, lambda t: (t - 0.5).clip(lower=-1)),
        ({}, lambda t: np.where(t >= 1, t - 1, t)),
    ],
)
def test_each_scale_is_near_the_truth(options, policy):
    everyone = people(10**6)
    now, then = (risk(everyone, t).mean() for t in (everyone.t, policy(everyone.t)))
    truths = {"difference": then - now, "ratio": then / now, "attributable": 1 - then / now}
    for scale, truth in (truths | {"mean": then}).items():
        found = fitted().shift(**options or {"policy": policy}, scale=scale).iloc[0]
        assert abs(found.estimate - truth) < 2.5 * found.se < 0.1
        assert found.lower < found.estimate < found.upper


def test_the_effect_of_a_cap_moves_smoothly_with_its_limit():
    found = fitted().shift(at_most=np.linspace(0, 0.4, 41))
    assert np.abs(np.diff(found.estimate, 2)).max() < found.se.min() / 5


@pytest.mark.parametrize("delta", [-0.5, -0.1])
def test_a_function_that_shifts_is_a_shift(delta):
    found, expected = fitted().shift(policy=lambda t: t + delta), fitted().shift(delta)
    assert_allclose(found.estimate, expected.estimate, atol=expected.se.item())
    assert 0.9 < found.se.item() / expected.se.item() < 1.5


def test_the_scales_agree_with_each_other():
    gap, ratio, share, mean = (
        fitted().shift(at_most=[0, 1], scale=scale)
        for scale in ("difference", "ratio", "attributable", "mean")
    )
    now = people(5000).ill.mean()
    assert_allclose([mean.estimate - now, now * (ratio.estimate - 1)], [gap.estimate] * 2)
    assert_allclose(
        share[["estimate", "lower", "se"]], [1, 1, 0] + [-1, -1, 1] * ratio.iloc[:, [0, 3, 1]]
    )
    assert gap.index.name == "at_most"


def test_a_function_that_caps_is_a_cap_and_may_change_its_argument():
    def capped(t):
        t[t > 1] = 1
        return t

    assert_allclose(fitted().shift(policy=capped), expected := fitted().shift(at_most=1))
    assert_allclose(fitted().shift(at_most=1), expected)


def test_a_cap_that_binds_nobody_does_nothing_and_one_that_binds_all_is_the_curve():
    assert_allclose(fitted().shift(at_most=100), 0, atol=1e-12)
    with quietly():
        fixed, curve = fitted().shift(at_most=0, at_least=0, scale="mean"), fitted().predict(0)
    assert_allclose(fixed.estimate, curve.estimate, atol=1.5 * curve.se.item())
    assert 0.8 < fixed.se.item() / curve.se.item() < 2


@pytest.mark.parametrize(
    ("outcome", "options", "when"),
    [
        ("kind ~ s(t)", {"family": "multinomial"}, {}),
        ("Surv(time, status) ~ s(t)", {"censored": 0}, {"times": 3}),
    ],
)
def test_each_category_and_cause_has_a_row(outcome, options, when):
    found = fit(with_causes(), outcome, **options)
    change = found.shift(at_most=3.5, **when).estimate
    if when:
        change = [*change, found.shift(at_most=3.5, measure="survival", **when).estimate.item()]
    assert len(change) == 3 and abs(sum(change)) < 0.01 < max(change)


def test_a_list_of_limits_is_drawn():
    limits, axes = [0, 0.5, 1], fitted().plot("shift", at_most=[1, 0, 0.5], scale="attributable")
    expected = fitted().shift(at_most=limits, scale="attributable").estimate
    assert_allclose(axes.lines[0].get_xydata(), np.column_stack([limits, expected]))


def test_doses_that_nobody_has_are_warned_of():
    said("hardly anyone like them", fitted().shift, policy=lambda t: t + 20 * (t > 0))
    with quietly():
        assert np.isfinite(fitted().shift(at_least=6)).all(axis=None)


@pytest.mark.parametrize(
    ("message", "options"),
    [
        (r"shape \(3,\)", {"policy": lambda t: t[:3]}),
        (r"use predict\(\)", {"policy": lambda t: 1.0}),
        ("NaN or an infinite dose", {"policy": lambda t: np.where(t > 0, t, np.nan)}),
        (r"use np.where", {"policy": lambda t: t - 1 if t > 2 else t}),
        ("For a number use delta", {"policy": 2}),
        ("Give either", {"policy": np.sqrt, "at_most": 1}),
        ("lies above", {"at_least": 2, "at_most": 1}),
        ("finite numbers", {"at_most": np.nan}),
        ("scale", {"at_most": 1, "scale": "odds_ratio"}),
    ],
)
def test_mistakes(message, options):
    with pytest.raises(jaxgps.InputError, match=message):
        fitted().shift(**options)
