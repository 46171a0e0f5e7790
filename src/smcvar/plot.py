"""Pictures of estimates and runs, on matplotlib axes. They take any library's arrays."""

from collections.abc import Mapping, Sequence
from typing import Any

from ._backend import to_host as _to_host
from ._results.estimate import Estimate, FilterResult
from ._results.optional import need as _need

__all__ = ["compare", "diagnostics", "estimate"]

_UNRELIABLE = {"color": "tab:red", "marker": "x", "linestyle": "", "markersize": 4, "zorder": 4}


def _pyplot() -> Any:
    return _need("matplotlib.pyplot", "smcvar.plot")


def _axes(ax: Any) -> Any:
    return _pyplot().subplots(figsize=(9, 4), layout="constrained")[1] if ax is None else ax


def _series(array: Any, component: int) -> Any:
    array = _to_host(array)
    if array.ndim == 0:
        raise ValueError("Only a series can be plotted, but this has no time axis.")
    return array.reshape(len(array), -1)[:, component]


def _times(ax: Any, x: Any, of: Any) -> Any:
    """The horizontal positions: those given, a pandas input's index, or the steps."""
    if not isinstance(of, Estimate):
        raise TypeError(f"Expected an Estimate, such as result.filtered, got {type(of).__name__}.")
    if x is None and of._times is not None:
        x = of._times.index
    if x is None:
        ax.set_xlabel("step")
        return _to_host(range(len(_series(of.value, 0))))
    if type(x).__module__.startswith("pandas"):
        if getattr(x, "nlevels", 1) > 1:
            return _labelled_steps(ax, [" ".join(map(str, labels)) for labels in x])
        x = _need("pandas", "smcvar.plot").Index(x)
        x = x.to_timestamp() if hasattr(x, "to_timestamp") else x
    x = _to_host(x)
    if x.dtype.kind == "M":
        dates = _need("matplotlib.dates", "smcvar.plot")
        locator = dates.AutoDateLocator()
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    return x


def _labelled_steps(ax: Any, labels: list[str]) -> Any:
    """The steps as positions, with a few of them labelled."""
    ax.locator_params(axis="x", nbins=6, integer=True)
    ax.xaxis.set_major_formatter(lambda t, _: labels[int(t)] if 0 <= t < len(labels) else "")
    return _to_host(range(len(labels)))


def _mark(ax: Any, x: Any, y: Any, of: Estimate, component: int) -> None:
    value = _series(of.value, component)
    bad = ~_series(of.reliable, component) & (value == value)
    error = _series(of.asymptotic_variance, component)
    if bad.any() and (error == error).any():
        seen = "unreliable" in ax.get_legend_handles_labels()[1]
        ax.plot(x[bad], y[bad], label=None if seen else "unreliable", **_UNRELIABLE)


def estimate(
    estimate: Estimate,
    *,
    ax: Any = None,
    x: Any = None,
    level: float = 0.95,
    component: int = 0,
    label: str = "estimate",
) -> Any:
    """Draw an estimate with its Monte Carlo band, and mark its unreliable steps.

    Parameters
    ----------
    estimate : Estimate
        A series, such as ``result.filtered``.
    ax : matplotlib axes, optional
        Where to draw. They are returned.
    x : array, optional
        Positions or dates; by default the index of a pandas input, or the steps.
    level : float
        Of the band.
    component : int
        Which component of a vector.
    label : str
        For the legend.
    """
    ax = _axes(ax)
    x, value = _times(ax, x, estimate), _series(estimate.value, component)
    low, high = (_series(end, component) for end in estimate.interval(level))
    (line,) = ax.plot(x, value, linewidth=0.9, label=label)
    band = f"{100 * level:g}% Monte Carlo band"
    ax.fill_between(x, low, high, color=line.get_color(), alpha=0.3, linewidth=0, label=band)
    _mark(ax, x, value, estimate, component)
    ax.legend()
    return ax


def compare(
    estimates: Mapping[str, Estimate],
    reference: Any = None,
    *,
    ax: Any = None,
    x: Any = None,
    component: int = 0,
) -> Any:
    """Draw the asymptotic variances of several estimates, by name, against a reference.

    The reference is an array of asymptotic variances, from `smcvar.exact` or N times the
    variance of replicates. The other parameters are those of `estimate`.
    """
    if not estimates:
        raise ValueError("estimates is empty. Pass a dict from names to estimates.")
    ax = _axes(ax)
    for name, one in estimates.items():
        times, variance = _times(ax, x, one), _series(one.asymptotic_variance, component)
        ax.plot(times, variance, linewidth=0.9, label=name)
    if reference is not None:
        reference = _series(getattr(reference, "asymptotic_variance", reference), component)
        ax.plot(times, reference, "k--", linewidth=1.1, label="reference")
    ax.set_ylabel("asymptotic variance")
    ax.legend()
    return ax


def diagnostics(result: FilterResult, *, axes: Sequence[Any] | None = None, x: Any = None) -> Any:
    """Draw a run's effective sample size and standard errors, on three axes that are returned."""
    if axes is None:
        axes = _pyplot().subplots(3, sharex=True, figsize=(9, 7), layout="constrained")[1]
    if len(axes) != 3:
        raise ValueError(f"diagnostics needs three axes, got {len(axes)}.")
    times = _times(axes[2], x, result.filtered)
    ess, resampled = _to_host(result.ess), _to_host(result.resampled)[1:]
    axes[0].plot(times, ess, linewidth=0.7)
    axes[0].plot(times[:-1][resampled], ess[:-1][resampled], "k.", ms=3, label="then resampled")
    axes[0].set(ylabel="effective sample size", ylim=(0, None))
    shown = {"filter mean": result.filtered, "log-likelihood": result.log_likelihood}
    for ax, (name, one) in zip(axes[1:], shown.items(), strict=True):
        errors = one._table("std_error").T
        for j, error in enumerate(errors):
            ax.plot(
                times, error, linewidth=0.7, label=f"component {j}" if len(errors) > 1 else None
            )
            _mark(ax, times, error, one, j)
        ax.set(ylabel=f"standard error of\nthe {name}", ylim=(0, None))
    for ax in axes:
        if ax.get_legend_handles_labels()[1]:
            ax.legend()
    return axes
