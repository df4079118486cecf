"""What a fitted ARIMA model knows: its predictions, simulator and boundaries."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np

from jaxinfluence import schemes
from jaxinfluence.engine.arrays import Floats, Inputs
from jaxinfluence.engine.fitting import Model, ResponseModel, Solution
from jaxinfluence.engine.inputs import Dataset
from jaxinfluence.engine.optimise import Failure, Maximum
from jaxinfluence.engine.tracing import Program, evaluate, specs_of, trace
from jaxinfluence.models.series.autocorrelation import portmanteau_q
from jaxinfluence.models.series.kalman import OBSERVED, SHOCKS, STEPS, Arima, Filtered, System
from jaxinfluence.models.series.smoother import effect_sizes

_BOUNDARY_ADVICE = (
    "For ar, ma, sar and sma that is a partial autocorrelation. An AR root there calls for "
    "differencing; an MA root, for less differencing or a lower order."
)
_MISFIT_LEVEL = 0.05


def _state_space(arima: Arima, x: Any, inputs: Inputs) -> Any:
    return arima.system(x), arima.filter(x, inputs)


def _where_regressors_known(arima: Arima, solution: Solution, values: Floats) -> Floats:
    for name in arima.regressors:
        values = np.where(np.isnan(solution.model.data.numbers[name]), np.nan, values)
    return values


class ArimaSeries:
    """The `TimeSeries` of an ARIMA model, and its predictions and draws, by the Kalman filter."""

    shocks, steps, variance = SHOCKS, STEPS, "sigma2"

    def __init__(self, arima: Arima) -> None:
        self.arima, self.observations = arima, arima.series
        self.differencing = tuple(arima.orders.differencing)
        self._program: Program | None = None

    def _run(self, solution: Solution, series: Floats | None = None) -> tuple[System, Filtered]:
        """The filter at θ̂, of the fit's series less its regression, or else of the one given."""
        store, x = solution.likelihood.store, solution.x.copy()
        inputs = store.columns
        if series is not None:
            zeros = np.zeros(len(series))
            inputs = {**inputs, self.arima.series: series, SHOCKS: zeros, STEPS: zeros}
            x[self.arima.orders.coefficients : -1] = 0.0
        inputs = {name: store.padded(name, column) for name, column in inputs.items()}
        if self._program is None:
            function = functools.partial(_state_space, self.arima)
            self._program = trace(function, len(solution.x), specs_of(inputs))
        system, filtered = evaluate(self._program, x, inputs)
        return system, Filtered(*(part[: store.n] for part in filtered))

    def misfit(self, solution: Solution) -> str | None:
        """The Ljung–Box test, from the filter's own output, so that no derivative is compiled."""
        from scipy.special import chdtrc

        filtered = self._run(solution)[1]
        n, fitted = int(filtered.used.sum()), self.coefficient_count(solution)
        if (lags := max(self.arima.orders.usual_lags(n), fitted + 1)) >= n:
            return None
        with np.errstate(all="ignore"):  # a point outside the likelihood may have no variance
            q = float(portmanteau_q(filtered, lags, "ljung-box", np))
        if not (p_value := chdtrc(lags - fitted, q)) < _MISFIT_LEVEL:
            return None
        return (
            f"The residuals fail the portmanteau test (Ljung–Box Q = {q:.1f} at {lags} lags, "
            f"p = {p_value:.2g}), so the model misses some autocorrelation. What follows takes the "
            "model as true: try another order first."
        )

    def coefficient_count(self, solution: Solution) -> int:
        """p + q + P + Q, less the coefficients that are fixed."""
        count = self.arima.orders.coefficients
        return count - int(np.sum(solution.region.fixed.held < count))

    def residual_count(self, solution: Solution) -> int:
        return int(np.count_nonzero(self._run(solution)[1].used))

    def effects(self, solution: Solution) -> dict[str, tuple[Floats, Floats]]:
        arima, columns = self.arima, solution.likelihood.store.columns
        design = zip(
            arima.design(columns), solution.free[arima.orders.coefficients : -1], strict=True
        )
        errors = [self._run(solution, column)[1].errors for column, free in design if free]
        pairs = np.where(columns[OBSERVED] > 0, effect_sizes(*self._run(solution), errors), np.nan)
        return dict(zip((arima.series, SHOCKS, STEPS), zip(*pairs, strict=True), strict=True))

    def fitted(self, solution: Solution) -> Floats:
        """The points that fix the levels have no prediction, and stand for themselves."""
        filtered, columns = self._run(solution)[1], solution.likelihood.store.columns
        fixing = (columns[OBSERVED] > 0) & ~filtered.used
        known = filtered.used | (np.cumsum(fixing) >= self.arima.orders.levels)
        predictions = np.where(known, filtered.predictions, np.nan)
        predictions = _where_regressors_known(self.arima, solution, predictions)
        return np.where(fixing, columns[self.arima.series], predictions)

    def fitted_sd(self, solution: Solution) -> Floats:
        return np.full(len(solution.labels), np.sqrt(solution.x[-1]))

    def simulate(self, solution: Solution, rng: np.random.Generator) -> dict[str, Floats]:
        """A complete series from the stationary distribution, at the data's first levels."""
        from scipy.linalg.lapack import dtbtrs  # scipy.signal takes a second to import

        arima, x, n = self.arima, solution.x, len(solution.labels)
        system, filtered = self._run(solution)
        size, columns = len(system.loading), solution.likelihood.store.columns
        state = rng.multivariate_normal(
            np.zeros(size), system.variance, check_valid="ignore", method="eigh"
        )
        # The first state holds all that the first shock and the past add to later values.
        driving = np.convolve(np.append(0.0, rng.normal(size=n - 1)), system.loading)
        driving[:size] += state
        bands = np.broadcast_to(system.ar[:, None], (len(system.ar), n))
        changes = dtbtrs(bands, driving[:n], uplo="L")[0] * np.sqrt(x[-1])
        series = arima.orders.integrate(changes) + arima.regression(x, columns)
        if arima.orders.levels:
            fixing = (columns[OBSERVED] > 0) & ~filtered.used
            removed = arima.orders.removed(np.arange(float(n)))
            gaps = (columns[arima.series] - series)[fixing]
            series = series + removed @ np.linalg.lstsq(removed[fixing], gaps)[0]
        return {arima.series: _where_regressors_known(arima, solution, series)}


class ArimaModel(Model):
    series: ArimaSeries

    def __init__(self, data: Dataset, arima: Arima) -> None:
        super().__init__(data)
        self.description = f"model {arima.orders}"
        self.series = series = ArimaSeries(arima)
        self.response = ResponseModel(
            arima.series, mean=series.fitted, sd=series.fitted_sd, simulate=series.simulate
        )
        self.extra_schemes = (schemes.innovational_outliers(),)

    def review(self, outcome: Maximum | Failure) -> Maximum | Failure:
        if isinstance(outcome, Failure) and outcome.cause == "boundary":
            return replace(outcome, advice=_BOUNDARY_ADVICE)
        return outcome
