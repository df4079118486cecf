"""The exact Gaussian likelihood of an ARIMA model."""

from jaxinfluence.models.series.arima_fit import arima, fit_series
from jaxinfluence.models.series.autocorrelation import portmanteau_q
from jaxinfluence.models.series.kalman import OBSERVED, Arima
from jaxinfluence.models.series.model import ArimaSeries
from jaxinfluence.models.series.orders import USUAL_LAGS, Orders, read_orders
from jaxinfluence.models.series.starts import as_partials

__all__ = [
    "OBSERVED",
    "USUAL_LAGS",
    "Arima",
    "ArimaSeries",
    "Orders",
    "arima",
    "as_partials",
    "fit_series",
    "portmanteau_q",
    "read_orders",
]
