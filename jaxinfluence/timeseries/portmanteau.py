"""The slope and curvature of the portmanteau statistic."""

from dataclasses import dataclass

from jaxinfluence.diagnostics import InfluenceGraph, Surface, describe, follow
from jaxinfluence.engine.fitting import Fit, Solution
from jaxinfluence.engine.sensitivity import Implicit
from jaxinfluence.engine.tracing import Program
from jaxinfluence.schemes import Scheme, bind
from jaxinfluence.timeseries.statistic import (
    KINDS,
    LAGS,
    choose_lags,
    series_of,
    trace_q,
)
from jaxinfluence.typing import ArrayLike, Direction


@dataclass(frozen=True, eq=False, repr=False)
class Portmanteau(Surface):
    """The `Surface` of Q, whose `value` is the statistic.

    It has every attribute of `ji.Surface`, and these besides.

    Attributes:
        df: lags − p − q − P − Q, not counting fixed coefficients.
        p_value: The upper tail of χ² on `df` degrees of freedom.
    """

    df: int
    p_value: float
    _source: tuple[Solution, Scheme | None, Program]

    def graph(self, direction: Direction, steps: ArrayLike | None = None) -> InfluenceGraph:
        """Q along ω₀ + a·direction, as the `statistic` of `ji.influence_graph`'s result."""
        solution, scheme, statistic = self._source
        return follow(solution, bind(scheme, solution), direction, steps, None, statistic)

    def __repr__(self) -> str:
        title, _, rows = super().__repr__().partition("\n")
        return f"{title}: {self.df} degrees of freedom, p = {self.p_value:.3g}\n{rows}"


def portmanteau(
    fit: Fit,
    *,
    lags: int = LAGS,
    kind: str = "ljung-box",
    refit: bool = True,
    scheme: Scheme | None = None,
) -> Portmanteau:
    """A portmanteau test, and how a perturbation of the series moves it (Yick 2000, ch. 6).

    Q = n Σ rₖ² (Box–Pierce) or n(n + 2) Σ rₖ²/(n − k) (Ljung–Box), over the autocorrelations of
    the n centred, standardized innovations. A gap counts as zero in each product. The cost is
    linear in n beyond 600 points.

    The slope says which points could most easily change the test. Those are seldom the outliers:
    `ji.local_influence(fit, of="sigma2")` finds them.

    Args:
        fit: A fit from `ji.models.arima`.
        lags: The number of autocorrelations. If it is not given, 20, or two periods if that is
            more, up to half the residuals. With 20 residuals or fewer it is a quarter of their
            number, and it is never below p + q + P + Q + 1.
        kind: `"ljung-box"` or `"box-pierce"`.
        refit: Whether θ̂ moves with the series, or is held.
        scheme: By default, additive outliers.

    Examples:
        >>> fit = ji.models.arima(ji.datasets.load("ar1_outliers")["y"], (1, 0, 0), mean=False)
        >>> q = ji.timeseries.portmanteau(fit, kind="box-pierce")
        >>> print(f"Q {q.value:.2f} on {q.df} degrees of freedom, p = {q.p_value:.2f}")
        Q 15.21 on 19 degrees of freedom, p = 0.71
        >>> q.top(1, by="l_slope").round(2).to_dict()
        {81: -0.23}
    """
    from scipy.special import chdtrc

    solution, series = series_of(fit)
    lags = choose_lags(solution, series, lags)
    statistic, perturbation = (
        trace_q(solution, series.arima, lags, kind, refit),
        bind(scheme, solution),
    )
    function = Implicit(statistic, solution, perturbation, "Q", refit)
    name = f"{KINDS[kind]} Q at {lags} lags under {perturbation.description}"
    surface, df = (
        describe(function, perturbation.domain, name),
        lags - series.coefficient_count(solution),
    )
    p_value = float(chdtrc(df, surface.value))
    return Portmanteau(
        **vars(surface), df=df, p_value=p_value, _source=(solution, scheme, statistic)
    )
