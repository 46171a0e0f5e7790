"""Observations in their predicted band, and the checks of their residuals."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from .._backend import HOST, Array
from .._results.prediction import Prediction
from ._axes import axes_or_new, check_type, columns_of, mark, positions, pyplot, text
from ._runs import posterior_band

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LAGS = 40  # a few seasons of monthly data


def prediction(
    prediction: Prediction,
    *,
    axes: Sequence["Axes"] | None = None,
    x: Any = None,
    component: int | str = 0,
) -> list["Axes"]:
    """Draw the data in their predicted band, and the residuals' quantiles and autocorrelation.

    If the model is right, the quantile plot follows the diagonal, and about 19 in 20 of the
    autocorrelations lie within the shaded limits. A posterior's forecast has no residuals, and is
    drawn after the data on one axes.

    Parameters
    ----------
    prediction : Prediction
        The result of `smcvar.predict` or of `Posterior.predict`.
    axes : sequence of matplotlib axes, optional
        Where to draw: three, or one for a posterior's forecast.
    x, component
        As for `estimate`.

    Returns
    -------
    list of matplotlib axes
        The axes that were drawn on.

    Examples
    --------
    >>> model, y = smcvar.models.LinearGaussian(0.9), [0.3, 1.1, None, 0.8]
    >>> len(smcvar.plot.prediction(smcvar.predict(model, y, 5000, ahead=2, rng=0)))
    3
    """
    check_type(prediction, Prediction, "a Prediction, from predict")
    (j,), band = columns_of(prediction.residuals, component), prediction.quantiles
    past = prediction._observations() if prediction._past is None else prediction._past
    if axes is None and prediction._past is not None:
        axes = [axes_or_new(None)]
    elif axes is None:
        figure = pyplot().figure(figsize=(9, 6), layout="constrained")
        axes = list(figure.subplot_mosaic("aa;bc", height_ratios=[3, 2]).values())
    if len(axes) != 3 and not (len(axes) == 1 and prediction._past is not None):
        raise ValueError(f"prediction needs three axes, got {len(axes)}.")
    ax, whole, values = axes[0], positions(axes[0], x, past), band._table("value")
    times = whole[-len(values) :]
    levels = dict(sorted(zip(band._levels or (), columns_of(band, component), strict=True)))
    posterior_band(ax, times, values, levels, "estimate", "predicted")
    observed = past._table("value")[:, j]
    ax.plot(whole, observed, "k.", markersize=4 if len(whole) < 300 else 2, label="observed")
    mark(ax, times, observed[-len(values) :], prediction.residuals, j)
    for column in levels.values():
        mark(ax, times, values[:, column], band, column)
    ax.set_ylabel(text(*prediction.mean._labels()[j]) if isinstance(band.value, dict) else "")
    ax.legend(fontsize="small")
    if len(axes) == 1:
        return list(axes)
    residuals = prediction.residuals._table("value")[:, j]
    _quantile_plot(axes[1], residuals[residuals == residuals])
    _autocorrelations(axes[2], residuals)
    return list(axes)


def _quantile_plot(ax: "Axes", residuals: Array) -> None:
    expected = HOST.tuned.normal_quantile((HOST.arange(len(residuals)) + 0.5) / len(residuals))
    ax.axline((0, 0), slope=1, color="k", linewidth=0.8)
    ax.plot(expected, HOST.xp.sort(residuals), ".", markersize=4)
    ax.set(xlabel="normal quantile", ylabel="residual")


def _autocorrelations(ax: "Axes", residuals: Array) -> None:
    """Draw the autocorrelations about the mean. A pair with a gap adds nothing to them."""
    xp, seen = HOST.xp, residuals == residuals
    ax.set(xlabel="lag", ylabel="autocorrelation")
    ax.locator_params(axis="x", integer=True)
    if (count := int(xp.sum(seen))) < 2:
        return
    centred = xp.where(seen, residuals - xp.mean(residuals[seen]), 0.0)
    lags = range(1, min(max(count // 4, 1), _MOST_LAGS) + 1)
    found = [centred[lag:] @ centred[:-lag] / (centred @ centred) for lag in lags]
    limit = 1.96 / count**0.5
    ax.axhspan(-limit, limit, color="k", alpha=0.1, linewidth=0)
    ax.bar(lags, found, width=0.4)
