"""The jackknife by cluster on a panel. Each contender's answer is the standard error of x."""

import numpy as np
import pandas as pd

CLUSTERS, SIZE = 1_000, 20
TERMS = "x + " + " + ".join(f"z{j}" for j in range(4))


def panel():
    rng, g = np.random.default_rng(0), np.arange(CLUSTERS * SIZE) // SIZE
    columns = rng.normal(size=(5, len(g))) + rng.normal(size=(5, CLUSTERS))[:, g]
    data = pd.DataFrame(columns.T, columns=TERMS.split(" + ")).assign(g=g)
    data["y"] = data.x / 2 + rng.normal(size=CLUSTERS)[g] + rng.logistic(size=len(g))
    return data.assign(won=1.0 * (data.y > 0))


def ours(kind):
    import jaxinfluence as ji

    data = panel()

    def run():
        if kind == "logistic":
            fit = ji.models.glm(f"won ~ {TERMS}", data, "binomial")
        else:
            fit = ji.models.linear(f"y ~ {TERMS}" + " + C(g)" * (kind == "effects"), data)
        return fit.summary("x", cov="jackknife", cluster="g").se.to_numpy()

    return run


def pyfixest_crv3(kind):
    import pyfixest

    data, formula = panel(), f"y ~ {TERMS}" + " | g" * (kind == "effects")
    plain = pyfixest.ssc(k_adj=False, G_adj=False)

    def run():
        fit = pyfixest.feols(formula, data, vcov={"CRV3": "g"}, ssc=plain)
        return np.array([fit.se()["x"]]) * np.sqrt(1 - 1 / CLUSTERS)

    return run


def statsmodels_loop():
    import statsmodels.api as sm

    data = panel()
    x, y = sm.add_constant(data[TERMS.split(" + ")].to_numpy()), data.won.to_numpy()

    def run():
        full = sm.Logit(y, x).fit(disp=0).params
        kept = (data.g.to_numpy() != g for g in range(CLUSTERS))
        slopes = np.array([sm.Logit(y[k], x[k]).fit(full, disp=0).params[1] for k in kept])
        return np.sqrt([(1 - 1 / CLUSTERS) * np.sum((slopes - full[1]) ** 2)])

    return run
