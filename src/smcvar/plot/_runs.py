"""Plots over time: the estimates of a run, and its diagnostics."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from .._backend import Array, to_host
from .._results.estimate import Estimate, FilterResult
from ._axes import as_series, axes_or_new, columns_of, mark, positions, pyplot, text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_EDGE_ERROR = {"color": "tab:orange", "alpha": 0.7, "linewidth": 0}


def estimate(
    estimate: Estimate,
    *,
    ax: "Axes | None" = None,
    x: Any = None,
    level: float = 0.95,
    component: int | str = 0,
    label: str = "estimate",
) -> "Axes":
    """Draw an estimate with its Monte Carlo band, and mark its unreliable steps.

    An estimate of `Quantiles` is drawn as a pale posterior band between its outer levels. Each
    level is a line, whose own Monte Carlo band has another colour.

    Parameters
    ----------
    estimate : Estimate
        A series, such as ``result.filtered``.
    ax : matplotlib axes, optional
        Where to draw.
    x : array, optional
        Positions or dates; by default the observations' time labels, or the steps.
    level : float
        The confidence level of the Monte Carlo band.
    component : int or str
        Which component of a vector, or the name of a part.
    label : str
        The estimate's name in the legend.

    Returns
    -------
    matplotlib axes
        The axes that were drawn on.

    Examples
    --------
    >>> model, y = smcvar.models.LinearGaussian(0.9), [0.3, 1.1, None, 0.8]
    >>> result = smcvar.particle_filter(model, y, 5000, rng=0)
    >>> smcvar.plot.estimate(result.filtered).get_xlabel()
    'step'
    """
    estimate = as_series(estimate)
    columns, ax = columns_of(estimate, component), axes_or_new(ax)
    x, band = positions(ax, x, estimate), f"{100 * level:g}% Monte Carlo band"
    value, low, high = (estimate._table(name, level) for name in ("value", "lower", "upper"))
    if estimate._levels is None:
        (j,) = columns
        (line,) = ax.plot(x, value[:, j], linewidth=0.9, label=label)
        style = {"color": line.get_color(), "alpha": 0.3, "linewidth": 0}
        ax.fill_between(x, low[:, j], high[:, j], label=band, **style)
    else:
        levels = dict(sorted(zip(estimate._levels, columns, strict=True)))
        posterior_band(ax, x, value, levels, label, "posterior")
        for j in columns:
            name = f"{band} of each quantile" if j == columns[0] else None
            ax.fill_between(x, low[:, j], high[:, j], label=name, **_EDGE_ERROR)
    for j in columns:
        mark(ax, x, value[:, j], estimate, j)
    if isinstance(estimate.value, dict):
        ax.set_ylabel(text(*estimate._labels()[columns[0]][: -1 if estimate._levels else None]))
    ax.legend()
    return ax


def posterior_band(
    ax: "Axes", x: Array, value: Array, levels: dict[float, int], label: str, law: str
) -> None:
    """Draw quantiles and the band between them. `levels` maps rising levels to their columns."""
    lowest, highest, color = min(levels), max(levels), None
    for p, j in levels.items():
        is_edge = p in (lowest, highest) and len(levels) > 1
        name = "median" if p == 0.5 else f"{100 * p:g}% quantile"
        name = name if label == "estimate" else f"{label}, {name}"
        style = {"linewidth": 0.3} if is_edge else {"linewidth": 0.9, "label": name}
        color = ax.plot(x, value[:, j], color=color, **style)[0].get_color()
    if len(levels) > 1:
        name = f"{law}, {100 * lowest:g}% to {100 * highest:g}%"
        edges = value[:, levels[lowest]], value[:, levels[highest]]
        ax.fill_between(x, *edges, color=color, alpha=0.2, linewidth=0, label=name)


def compare(
    estimates: Mapping[str, Estimate],
    reference: Any = None,
    *,
    ax: "Axes | None" = None,
    x: Any = None,
    component: int | str = 0,
) -> "Axes":
    """Draw the asymptotic variances of several estimates against a reference.

    Parameters
    ----------
    estimates : dict of Estimate
        The estimates, by their names in the legend.
    reference : array or Exact, optional
        Asymptotic variances, from `smcvar.exact` or N times the variance of replicates.
    ax, x, component
        As for `estimate`.

    Returns
    -------
    matplotlib axes
        The axes that were drawn on.

    Examples
    --------
    >>> model, y = smcvar.models.LinearGaussian(0.9), [0.3, 1.1, None, 0.8]
    >>> result = smcvar.particle_filter(model, y, 5000, rng=0)
    >>> smcvar.plot.compare({"default": result.filtered}).get_ylabel()
    'asymptotic variance'
    """
    if not estimates:
        raise ValueError("estimates is empty. Pass a dict from names to estimates.")
    ax = axes_or_new(ax)
    for name, one in estimates.items():
        one = as_series(one)
        times, columns = positions(ax, x, one), columns_of(one, component)
        ax.plot(times, one._table("asymptotic_variance")[:, columns], linewidth=0.9, label=name)
    if reference is not None:
        reference = getattr(reference, "asymptotic_variance", reference)
        if isinstance(reference, dict):
            table = replace(one, asymptotic_variance=reference)._table("asymptotic_variance")
        else:
            table = to_host(reference).reshape(len(times), -1)
        ax.plot(times, table[:, columns], "k--", linewidth=1.1, label="reference")
    ax.set_ylabel("asymptotic variance")
    ax.legend()
    return ax


def diagnostics(
    result: FilterResult, *, axes: Sequence["Axes"] | None = None, x: Any = None
) -> Sequence["Axes"]:
    """Draw a run's effective sample size and standard errors.

    Parameters
    ----------
    result : FilterResult
        The result of `particle_filter`.
    axes : sequence of three matplotlib axes, optional
        Where to draw.
    x : array, optional
        As for `estimate`.

    Returns
    -------
    matplotlib axes
        The axes that were drawn on.

    Examples
    --------
    >>> model, y = smcvar.models.LinearGaussian(0.9), [0.3, 1.1, None, 0.8]
    >>> result = smcvar.particle_filter(model, y, 5000, rng=0)
    >>> len(smcvar.plot.diagnostics(result))
    3
    """
    if axes is None:
        axes = pyplot().subplots(3, sharex=True, figsize=(9, 7), layout="constrained")[1]
    if len(axes) != 3:
        raise ValueError(f"diagnostics needs three axes, got {len(axes)}.")
    times = positions(axes[2], x, as_series(result.filtered))
    ess, resampled = to_host(result.ess), to_host(result.resampled)[1:]
    axes[0].plot(times, ess, linewidth=0.7)
    axes[0].plot(times[:-1][resampled], ess[:-1][resampled], "k.", ms=3, label="then resampled")
    axes[0].set(ylabel="effective sample size", ylim=(0, None))
    shown = {"filter mean": result.filtered, "log-likelihood": result.log_likelihood}
    for ax, (name, one) in zip(axes[1:], shown.items(), strict=True):
        errors = one._table("std_error").T
        prefix = "" if isinstance(one.value, dict) or one._levels else "component "
        for j, (error, label) in enumerate(zip(errors, one._labels(), strict=True)):
            shown_as = prefix + text(*label) if len(errors) > 1 else None
            ax.plot(times, error, linewidth=0.7, label=shown_as)
            mark(ax, times, error, one, j)
        ax.set(ylabel=f"standard error of\nthe {name}", ylim=(0, None))
    for ax in axes:
        if ax.get_legend_handles_labels()[1]:
            ax.legend()
    return axes
