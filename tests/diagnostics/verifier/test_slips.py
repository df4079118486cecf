"""Realistic slips in NumPy formulas, each with the whole of its expected explanation."""

import functools
import re

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.linalg import eigh
from scipy.special import polygamma
from scipy.stats import norm

import jaxinfluence as ji
from tests.likelihoods import fit_normal, least_squares, logistic_data, normal_data

X, Y = normal_data()
Y = 3 * Y
N, P = X.shape
BETA, SIGMA2 = least_squares(X, Y)
AT = {"beta": BETA, "sigma2": SIGMA2}
UNBIASED = {"beta": BETA, "sigma2": SIGMA2 * N / (N - P)}
Z, BINARY = logistic_data()
POSITIVE = np.exp(Y / 10)
UNEXPLAINED = "no known slip explains the gap"
DIVISOR = r"it estimates sigma2 with the divisor n − p \(here n − 3\), not n"
EXPECTED = "it uses the expected information, not the observed"


@functools.cache
def fitted(name):
    frame = pd.DataFrame({"a": Z[:, 1], "b": Z[:, 2], "y": BINARY})
    return {
        "normal": lambda: fit_normal(X, Y),
        "reduced": lambda: fit_normal(X, Y, fixed={"beta[2]": 0.0}),
        "probit": lambda: ji.models.glm("y ~ a + b", frame, "binomial", link="probit"),
        "gamma": lambda: ji.fit_cases(gamma, {"log_shape": 0.0, "rate": 1.0}, {"y": POSITIVE}),
    }[name]()


def gamma(theta, case):
    from jax.scipy.stats.gamma import logpdf

    return logpdf(case["y"], jnp.exp(theta["log_shape"]), scale=1 / theta["rate"])


def delta(theta, x=X):
    e, s = Y - x @ theta["beta"], theta["sigma2"]
    return np.vstack([x.T * e / s, (e**2 / s - 1) / (2 * s)])


def hessian(theta, x=X):
    e, s = Y - x @ theta["beta"], theta["sigma2"]
    cross = (x.T @ e / s**2)[:, None]
    return -np.block([[x.T @ x / s, cross], [cross.T, e @ e / s**3 - N / (2 * s**2)]])


def fisher(theta):
    s = theta["sigma2"]
    return -np.block([[X.T @ X / s, np.zeros((P, 1))], [np.zeros(P), N / (2 * s**2)]])


def delta_in(last):
    """With the last row derived afresh, from z = e/σ and σ."""

    def claim(theta):
        sigma = np.sqrt(theta["sigma2"])
        return np.vstack([delta(theta)[:P], last((Y - X @ theta["beta"]) / sigma, sigma)])

    return claim


def hessian_in_log_sigma(theta, chain=True):
    e, s = Y - X @ theta["beta"], theta["sigma2"]
    cross = (2 * X.T @ e / s)[:, None]
    corner = 2 * e @ e / s if chain else 4 * e @ e / s - 2 * N
    return -np.block([[X.T @ X / s, cross], [cross.T, corner]])


def probit(theta):
    """η, the score in η, the Fisher weight and the observed weight."""
    eta = Z @ theta["beta"]
    variance = norm.cdf(eta) * norm.sf(eta)
    score = (BINARY - norm.cdf(eta)) * norm.pdf(eta) / variance
    return eta, score, norm.pdf(eta) ** 2 / variance, score * (score + eta)


def probit_hessian(weight):
    return lambda theta: -(Z.T * weight(*probit(theta))) @ Z


def gamma_hessian(theta):
    """In the shape and the rate, where it is free of y."""
    a, b = np.exp(theta["log_shape"]), theta["rate"]
    return -N * np.array([[polygamma(1, a), -1 / b], [-1 / b, a / b**2]])


def gamma_fisher(theta):
    stretch = np.array([np.exp(theta["log_shape"]), 1])
    return gamma_hessian(theta) * np.outer(stretch, stretch)


def cook(d, h):
    return d.T @ np.linalg.solve(h, d)


def c_max(f):
    return 2 * np.abs(np.linalg.eigvalsh(f)).max()


D, H = delta(AT), hessian(AT)
F, F_BETA = cook(D, H), cook(D[:P], H[:P, :P])
SMALL = dict(zip(AT, least_squares(X[:, :2], Y), strict=True))
F_SMALL = cook(delta(SMALL, X[:, :2]), hessian(SMALL, X[:, :2]))

# σ̂² = Σωe²/Σω under case weights, differentiated twice by hand.
E, HAT = Y - X @ BETA, X @ np.linalg.solve(X.T @ X, X.T)
SLOPE = (E**2 - SIGMA2) / N
SECOND = (-2 * np.outer(E, E) * HAT - SLOPE - SLOPE[:, None]) / N


def wu_luo(slope, second):
    values, vectors = eigh(second, np.eye(N) + np.outer(slope, slope))
    lead = np.argmax(np.abs(values))
    return values[lead] / np.sqrt(1 + slope @ slope), vectors[:, lead]


def verify(model, **claims):
    against = {"against": fitted(claims["against"])} if "against" in claims else {}
    return ji.verify(fitted(model), **claims | against)


VARIANCE, BETAS, PARTIAL = {"statistic": "sigma2"}, {"of": "beta"}, {"against": "reduced"}
RIGHT = [
    {"f_matrix": F, "individual": 2 * np.abs(np.diag(F)), "c_max": c_max(F)},
    {"f_matrix": F_BETA, "delta": D[:P], "hessian": H[:P, :P], "score": np.zeros(P), **BETAS},
    {"delta": lambda theta: {"beta": delta(theta)[:P]}, "hessian": H[:P], **BETAS},
    {"delta": lambda theta: delta(theta)[P], "of": "sigma2"},
    {"f_matrix": pd.DataFrame(F).iloc[::-1, ::-1]},
    {"slope": SLOPE, "second": SECOND, **VARIANCE},
    dict(zip(["c_max", "l_max"], wu_luo(SLOPE, SECOND), strict=True)) | VARIANCE,
    {"f_matrix": F - F_SMALL, "c_max": c_max(F - F_SMALL), **PARTIAL},
    {"individual": 2 * np.abs(np.diag(F - F_SMALL)), **PARTIAL},
]


@pytest.mark.parametrize("claims", RIGHT, ids=" ".join)
def test_right_formulas_pass(claims):
    verify("normal", rtol=1e-8, **claims).assert_ok()


def written_for(scale, own="sigma2"):
    return re.escape(f"it is written for {scale}, not {own}")


def total_variance(theta, omega):
    return theta["sigma2"] * jnp.sum(omega)


NORMAL = {
    "sigma": ({"delta": delta_in(lambda z, s: (z**2 - 1) / s)}, written_for("sqrt(sigma2)")),
    "sigma, as an array": (
        {"delta": delta_in(lambda z, s: (z**2 - 1) / s)(AT)},
        written_for("sqrt(sigma2)"),
    ),
    "log variance": ({"delta": delta_in(lambda z, s: (z**2 - 1) / 2)}, written_for("log(sigma2)")),
    "precision": (
        {"score": lambda t: delta_in(lambda z, s: (1 - z**2) * s**2 / 2)(t).sum(axis=1)},
        written_for("1/sigma2"),
    ),
    "log sigma": ({"hessian": hessian_in_log_sigma}, written_for("log(sqrt(sigma2))")),
    "log sigma, no score term": (
        {"hessian": functools.partial(hessian_in_log_sigma, chain=False)},
        written_for("log(sqrt(sigma2))") + "; it lacks the chain rule's term in the score[^;]*",
    ),
    "log sigma, information": (
        {"hessian": -hessian_in_log_sigma(AT)},
        written_for("log(sqrt(sigma2))") + "; everywhere: the sign is reversed",
    ),
    "sigma, mean of cases": (
        {"delta": lambda t: delta_in(lambda z, s: (z**2 - 1) / s)(t) / N},
        written_for("sqrt(sigma2)") + "; everywhere: off by a factor of 1/n",
    ),
    "n - p in Δ": ({"delta": delta(UNBIASED)}, DIVISOR),
    "n - p in L̈": ({"hessian": hessian(UNBIASED)}, DIVISOR),
    "n - p in a simplified L̈": ({"hessian": fisher(UNBIASED)}, "(?!.*expected).*divisor n − p.*"),
    "n - p in C_max": ({"c_max": c_max(cook(delta(UNBIASED), hessian(UNBIASED)))}, DIVISOR),
    "expected": ({"hessian": fisher}, "it holds at θ̂[^;]*; " + EXPECTED),
    "outer product": ({"hessian": -D @ D.T}, "it uses the scores' outer product[^;]*"),
    "no variance": (
        {"delta": lambda t: delta(t)[:P] * t["sigma2"], **BETAS},
        "everywhere: off by a factor of sigma2",
    ),
    "sign and 2": (
        {"delta": D * [[-1], [-1], [-1], [2]]},
        "the rows of beta: the sign is reversed; the row of sigma2: off by a constant factor of 2",
    ),
    "lost term": (
        {"delta": D + np.eye(4)[:, P:]},
        "the row of sigma2: off by an additive term, 1, that is the same for every case",
    ),
    "one case": ({"delta": D + (np.arange(N) == 7)}, UNEXPLAINED + ".*row of sigma2 at 7"),
    "rounded": ({"c_max": round(c_max(F), 2)}, "it is the truth, rounded: pass a wider rtol"),
    "rounded half": ({"c_max": round(c_max(F) / 2, 3)}, "it lacks the factor 2[^;]*"),
    "any number": ({"c_max": 1.2345678 * c_max(F)}, UNEXPLAINED + "; the truth is Cook's.*"),
    "F̈ of the information": ({"f_matrix": -F}, "everywhere: the sign is reversed"),
    "no B₂₂": ({"f_matrix": F, **BETAS}, "it is for all the parameters: B₂₂ is missing"),
    "no `of`, no 2": ({"c_max": c_max(F_BETA) / 2}, 'it lacks the factor 2.*; it is for of="beta"'),
    "known nuisance": (
        {"individual": 2 * D[1] ** 2 / -H[1, 1], "of": "beta[1]"},
        "it treats the parameters outside `of` as known",
    ),
    "conformal": ({"individual": -np.diag(F) / np.linalg.norm(F)}, "it is the conformal[^;]*"),
    "scaled ω": (
        {"f_matrix": F * np.outer(POSITIVE, POSITIVE)},
        "everywhere: off by a factor that varies by case, in rows and columns alike: .*",
    ),
    "full alone": ({"f_matrix": F, **PARTIAL}, "it is for the full fit alone[^;]*"),
    "reduced less full": ({"f_matrix": F_SMALL - F, **PARTIAL}, "everywhere: the sign is reversed"),
    "slope of σ": ({"slope": SLOPE / (2 * SIGMA2**0.5), **VARIANCE}, written_for("sqrt(sigma2)")),
    "second of log σ²": (
        {"second": SECOND / SIGMA2 - np.outer(SLOPE, SLOPE) / SIGMA2**2, **VARIANCE},
        written_for("log(sigma2)"),
    ),
    "F̈ for η̈": ({"second": F - F_BETA, **VARIANCE}, "it takes Cook's F̈ for[^;]*"),
    "Cook's C_max": ({"c_max": c_max(F - F_BETA), **VARIANCE}, "it is Cook's, not Wu and[^;]*"),
    "no metric": ({"c_max": wu_luo(0 * SLOPE, SECOND)[0], **VARIANCE}, "it comes from η̈ alone.*"),
    "l_slope for l_max": ({"l_max": SLOPE, **VARIANCE}, "it belongs to the slope[^;]*"),
    "diagonal term": (
        {"second": SECOND + np.diag(E), **VARIANCE},
        UNEXPLAINED + " on the diagonal alone.*",
    ),
    "θ̂ held": ({"slope": np.full(N, SIGMA2), "statistic": total_variance}, "it holds θ̂ fixed.*"),
}
PROBIT = {
    "Fisher weights": ({"hessian": probit_hessian(lambda eta, u, w, h: w)}, EXPECTED),
    "Fisher information": (
        {"hessian": probit_hessian(lambda eta, u, w, h: -w)},
        EXPECTED + "; everywhere: the sign is reversed",
    ),
    "product rule": (
        {"hessian": probit_hessian(lambda eta, u, w, h: h - u * eta / 2)},
        UNEXPLAINED + ", which is in every entry",
    ),
    "no dμ/dη": (
        {"delta": lambda t: Z.T * probit(t)[1] / norm.pdf(probit(t)[0])},
        r"everywhere: off by a factor that varies by case, which is 1/\(dμ/dη\)",
    ),
    "logit's score": (
        {"delta": lambda t: Z.T * (BINARY - norm.cdf(probit(t)[0]))},
        "everywhere: off by a factor that varies by case: .* for 0, .*",
    ),
}
GAMMA = {
    "shape": ({"hessian": gamma_hessian}, written_for("exp(log_shape)", "log_shape")),
    "expected by quadrature": ({"hessian": gamma_fisher}, "it holds at θ̂[^;]*; " + EXPECTED),
}
SLIPS = [
    pytest.param(model, *row, id=f"{model}: {name}")
    for model, table in {"normal": NORMAL, "probit": PROBIT, "gamma": GAMMA}.items()
    for name, row in table.items()
]


@pytest.mark.parametrize(("model", "claims", "cause"), SLIPS)
def test_a_slip_is_named_and_nothing_else(model, claims, cause):
    (check,) = verify(model, **claims).checks
    assert not check.ok
    assert re.fullmatch(cause, check.cause), check.cause


def test_an_unexplained_hessian_says_if_the_expected_information_was_not_tried():
    fit = ji.fit(lambda mu, w: -jnp.sum(w * jnp.cosh(Y / 10 - mu)), 0.0, np.ones(N))
    cause = ji.verify(fit, hessian=-N)["hessian"].cause
    assert cause.startswith(UNEXPLAINED) and "expected information was not tried" in cause


@pytest.mark.parametrize(
    ("claims", "message"),
    [
        ({"slope": SLOPE}, "pass statistic="),
        ({"delta": D, **VARIANCE}, "statistic= is for"),
        ({"delta": D, **PARTIAL}, "against= is for"),
        ({"c_max": 1.0, **PARTIAL, **BETAS}, "all the parameters"),
        ({"delta": D[:P]}, "name them in `of`"),
        ({"f_matrix": H}, r"shape \(40, 40\)"),
        ({"individual": np.ones(3)}, "one entry for each"),
    ],
)
def test_bad_calls(claims, message):
    with pytest.raises(ji.InputError, match=message):
        verify("normal", **claims)
