"""Each family's log-density under each link, and its derivatives, against mpmath."""

import itertools
from functools import partial, partialmethod

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from statsmodels.genmod.families import links

from jaxinfluence.models.bridge.links import their_link
from jaxinfluence.models.glms import FAMILIES, LINKS, LinkRule
from jaxinfluence.models.glms.family import Mean
from tests.models.glms import exact_densities as exact

pytestmark = pytest.mark.slow

RULES = LINKS | {"loglog": their_link(links.LogLog()), "cauchit": their_link(links.Cauchy())}
LAMBDAS = {"power": [0.0, 1e-9, -0.2, 1.0], "aranda-ordaz": [0.0, 1e-9, 0.6, 1e3]}
TAILS = {
    "logit": [0.3, 20, 40, 600, 1e6],
    "probit": [0.3, 3, 6, 8.9, 9.1, 30, 1e3, 1e6],
    "cloglog": [0.3, 2.2, 2.4, 5, 20, 40, 99],
    "cauchit": [0.3, 20, 1e8, 1e30],
}
DISPERSIONS = [1e-14, 0.04, 0.3, 1e8]
NEARBY = 1e-13
LENGTH = 1200  # of every array, so that each primitive is compiled once


class Stacked(LinkRule):
    """Each link at its own points."""

    def __init__(self, names):
        self.masks = {name: np.resize(names, LENGTH) == name for name in dict.fromkeys(names)}

    def each(self, method, eta, lam, *more):
        found = None
        for name, mask in self.masks.items():
            part = getattr(RULES[name], method)(jnp.where(mask, eta, 2.0), mask * lam, *more)
            found = jax.tree.map(partial(jnp.where, mask), part, part if found is None else found)
        return found

    mean, log_mean = partialmethod(each, "mean"), partialmethod(each, "log_mean")
    logs, power = partialmethod(each, "logs"), partialmethod(each, "power")


def predictors(family, link, lam):
    if link in exact.PROBABILITIES:
        tail = TAILS.get(link, TAILS["cloglog"])
        return [0.0, *tail, *(-eta for eta in tail)]
    means = [1e-30, 1e-9, 0.3, *([1 - 1e-9] if family == "binomial" else [40.0, 3e12, 1e30])]
    # Under the power link, 1 + λη must not round to 0.
    return [RULES[link].forward(np.array(mu), lam) for mu in means if mu**lam > 1e-7]


def responses(family, mu):
    """Responses and trials: at the extremes, and one standard deviation from the mean."""
    if family == "binomial":
        likely = np.clip(np.rint(1e15 * mu + np.sqrt(1e15 * mu * (1 - mu))), 0, 1e15)
        return [(0, 1), (1, 1), (3, 10), (9e3, 1e4), (0, 1e15), (2, 1e15), (likely, 1e15)]
    if FAMILIES[family].counts:
        return [(y, 1) for y in (0, 1, 900, 1e15, np.rint(min(mu + mu**0.5, 1e15)))]
    mu = max(mu, 1e-30)
    return [(y, 1) for y in (1e-100, 1e-13 * mu, mu * (1 + 1e-7), 2 * mu, 1e60)]


def grid(family):
    """The links, and the points (η, y, φ, λ, trials). Only the log link meets every φ at each."""
    spreads = DISPERSIONS if FAMILIES[family].dispersion else [1.0]
    chosen = {"binomial": RULES, "gaussian": [*exact.MEANS, "logit"]}.get(family, exact.MEANS)
    rows, turns = [], itertools.cycle(spreads)
    for link in chosen:
        for lam in LAMBDAS.get(link, [0.0]):
            for eta in predictors(family, link, lam):
                mu, _ = exact.mean_and_complement(link, exact.mp.mpf(float(eta)), exact.mp.mpf(lam))
                for y, trials in responses(family, float(mu)):
                    phis = spreads if link == "log" else [next(turns)]
                    rows += [(link, (eta, y, phi, lam, trials)) for phi in phis]
    return np.array([row[0] for row in rows]), np.array([row[1] for row in rows], float)


def computed(family, link, points, orders, centred):
    """Reverse mode and then forward mode, as in the engine."""
    eta, y, phi, lam, trials = np.resize(points, (LENGTH, 5)).T

    def value(at):
        arguments = at["y"], Mean(link, at["e"], at["l"]), at["p"], trials
        return family.centred(*arguments, y) if centred else family.logpdf(*arguments)

    def slopes(at):
        total, pull = jax.vjp(lambda free: value(at | free), {k: at[k] for k in "epl"})
        return {"": total} | pull(jnp.ones_like(total))[0]

    def along(letter, function):
        def extended(at):
            moved = lambda x: function(at | {letter: x})  # noqa: E731
            found, changes = jax.jvp(moved, (at[letter],), (jnp.ones_like(at[letter]),))
            return found | {order + letter: change for order, change in changes.items()}

        return extended

    def table(at):
        found = {}
        for letters in ("ee", "ey", "p", "l"):
            if any(order.endswith(letters) for order in orders):
                function = slopes
                for letter in letters:
                    function = along(letter, function)
                found |= function(at)
        return np.stack([found[order] for order in orders], axis=1)

    found = table(jax.device_put({"e": eta, "y": y, "p": phi, "l": lam}))
    if family.counts and (constant := family.constant(y, trials, centred)) is not None:
        found[:, 0] += constant
    return found[: len(points)]


def allowances(family, link, point, orders, expected):
    """The errors that docs/accuracy.md admits besides the ninth digit, the cheapest first."""
    eta, y, phi, lam, trials = point
    scale = abs(eta) if link in exact.MEANS.keys() - {"log", "power"} else max(abs(eta), 1)
    known = dict(zip(orders, np.abs(expected), strict=True))
    floors = {"": 1e-10, "eee": NEARBY * known["ee"] / scale, "eey": NEARBY * known["ey"] / scale}
    if family == "negative-binomial":
        floors |= {order: 1e-12 / max(phi, 1) ** order.count("p") for order in ("p", "py", "pp")}
        if link == "inverse":  # a huge count's term is all but linear in η
            floors["ee"] = NEARBY * known["e"] / scale
            floors["eee"] += floors["ee"] / scale
    yield np.array([floors.get(order, 0.0) + 1e-290 for order in orders])
    for moved in (
        (eta + NEARBY * scale, y, phi, lam, trials),
        (eta, y, phi, lam + NEARBY, trials),
        (eta, y if FAMILIES[family].counts else y * (1 + NEARBY), phi, lam, trials),
    ):
        yield np.abs(exact.derivatives(family, link, moved, orders) - expected)


@pytest.mark.parametrize("family", FAMILIES)
def test_nine_digits_over_the_whole_range(x64, family):
    rule, (names, points) = FAMILIES[family], grid(family)
    orders = ["", "e", "ee", "eee", "ey", "eey", "l", "le", "ly", "ll"]
    orders += ["p", "pe", "py", "pp"] if rule.dispersion else []
    cases = zip(names, points, strict=True)
    expected = np.array([exact.derivatives(family, *case, orders) for case in cases])
    wrong = []
    for centred in [False, True] if rule.counts else [False]:
        found = computed(rule, Stacked(names), points, orders, centred)
        errors = np.abs(found - expected) - 1e-9 * np.abs(expected)
        for i, point in enumerate(points):
            if rule.counts and rule.needs_centre(point[1]) and not centred:
                continue
            for allowance in allowances(family, names[i], point, orders, expected[i]):
                errors[i] -= allowance
                if np.all(errors[i] <= 0):
                    break
            wrong += [
                f"{names[i]} {orders[j]!r} at {point.tolist()}: {found[i, j]} for {expected[i, j]}"
                for j in np.flatnonzero(~(errors[i] <= 0))
            ]
    assert not wrong, f"{len(wrong)} wrong\n" + "\n".join(wrong[:: len(wrong) // 12 + 1])
