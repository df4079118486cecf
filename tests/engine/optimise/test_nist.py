"""NIST's certified nonlinear regressions, as Gaussian likelihoods with default settings."""

import re

import jax.numpy as jnp
import numpy as np
import pytest

import jaxinfluence as ji

pytestmark = pytest.mark.slow


def _rational(b, x, top):
    return jnp.polyval(b[:top][::-1], x) / (1 + x * jnp.polyval(b[top:][::-1], x))


MEANS = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": lambda b, x: b[0] * (1 - jnp.exp(-b[1] * x)),
    "Chwirut2": lambda b, x: jnp.exp(-b[0] * x) / (b[1] + b[2] * x),
    "Eckerle4": lambda b, x: b[0] / b[1] * jnp.exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Kirby2": lambda b, x: _rational(b, x, 3),
    "Lanczos1": lambda b, x: jnp.sum(b[::2] * jnp.exp(-b[1::2] * x)),
    "MGH10": lambda b, x: b[0] * jnp.exp(b[1] / (x + b[2])),
    "Roszman1": lambda b, x: b[0] - b[1] * x - jnp.arctan(b[2] / (x - b[3])) / np.pi,
    "Lanczos3": lambda b, x: jnp.sum(b[::2] * jnp.exp(-b[1::2] * x)),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "Misra1a": lambda b, x: b[0] * (1 - jnp.exp(-b[1] * x)),
    "Rat43": lambda b, x: b[0] / (1 + jnp.exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Thurber": lambda b, x: _rational(b, x, 4),
}


def digits(folder, name, start, variance):
    """Correct digits of the worst parameter."""
    lines = (folder / "nist" / f"{name}.dat").read_text().splitlines()
    table = np.array([line.split()[2:5] for line in lines if re.match(r"\s*b\d+ =", line)], float)
    y, x = np.loadtxt(lines[60:]).T

    def logpdf(theta, case):
        sigma2 = theta.get("sigma2", 1.0)
        return (
            -(jnp.log(sigma2) + (case["y"] - MEANS[name](theta["b"], case["x"])) ** 2 / sigma2) / 2
        )

    theta0 = {"b": table[:, start]} | ({"sigma2": 1.0} if variance else {})
    bounds = {"sigma2": (0, None)} if variance else None
    found = ji.fit_cases(logpdf, theta0, {"x": x, "y": y}, bounds=bounds).theta["b"]
    if name == "Eckerle4":  # the signs of the height and the width cancel
        found = np.abs(found)
    if name.startswith("Lanczos"):  # the three terms may come in any order
        found = found.reshape(3, 2)[np.argsort(found[1::2])].ravel()
    return -np.log10(np.max(np.abs(found / table[:, 2] - 1)) + 1e-11)


# Roszman1 has a lower summit, and Lanczos1's residuals are nearly rounding.
@pytest.mark.filterwarnings("ignore:.*(more than one summit|good digits)")
@pytest.mark.parametrize("name", sorted(MEANS))
def test_ten_digits_from_both_starts(reference_folder, name):
    runs = [(start, variance) for start in (0, 1) for variance in (False, True)]
    found = [digits(reference_folder, name, *run) for run in runs]
    print(name, np.round(found, 1))
    assert min(found) >= 10
