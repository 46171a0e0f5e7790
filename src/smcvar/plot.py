"""Draws estimates and runs on matplotlib axes, from any library's arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import replace as _replace
from types import ModuleType
from typing import TYPE_CHECKING, Any

from ._backend import Array
from ._backend import Random as _Random
from ._backend import to_host as _to_host
from ._results.estimate import Estimate, FilterResult
from ._results.fitted import Fit
from ._results.labels import STEPS as _STEPS
from ._results.labels import column_names as _column_names
from ._results.optional import need as _need
from ._results.posterior import Posterior
from ._results.profile import Profile

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["compare", "diagnostics", "estimate", "fit", "posterior", "profile"]

_EDGE_ERROR = {"color": "tab:orange", "alpha": 0.7, "linewidth": 0}
_UNRELIABLE = {"color": "tab:red", "marker": "x", "linestyle": "", "markersize": 4, "zorder": 4}


def _pyplot() -> ModuleType:
    return _need("matplotlib.pyplot", "smcvar.plot")


def _axes(ax: "Axes | None") -> "Axes":
    return _pyplot().subplots(figsize=(9, 4), layout="constrained")[1] if ax is None else ax


def _text(*words: str) -> str:
    """Join names for display. Matplotlib would read what lies between two $ as mathematics."""
    return " ".join(words).replace("$", r"\$")


def _as_series(of: object) -> Estimate:
    """Check that an estimate is a series. In one made by hand, the first axis is taken for time."""
    if not isinstance(of, Estimate):
        raise TypeError(f"Expected an Estimate, such as result.filtered, got {type(of).__name__}.")
    if of._times is None and (isinstance(of.value, dict) or of._levels or not of.value.ndim):
        raise ValueError("Only a series can be plotted, but this has no time axis.")
    return of if of._times else _replace(of, _times=_STEPS)


def _columns(of: Estimate, component: int | str) -> list[int]:
    """Find a component's column in the estimate's tables, or for quantiles one for each level."""
    levels = len(of._levels or [None])
    names = _column_names([x[: -1 if of._levels else None] for x in of._labels()[::levels]])
    if isinstance(component, str) and component not in names:
        raise ValueError(f"Unknown component {component!r}. Use one of {names}.")
    place = names.index(component) if isinstance(component, str) else range(len(names))[component]
    return list(range(place * levels, (place + 1) * levels))


def _times(ax: "Axes", x: Any, of: Estimate) -> Array:
    """Choose the horizontal positions: those given, the observations' labels, or the steps."""
    if x is None and of._times is not None:
        x = of._times.index
    if x is None:
        ax.set_xlabel("step")
        return _to_host(range(len(of._table("value"))))
    if type(x).__module__.startswith("pandas"):
        if getattr(x, "nlevels", 1) > 1:
            return _labelled_steps(ax, [_text(*map(str, labels)) for labels in x])
        x = _need("pandas", "smcvar.plot").Index(x)
        x = x.to_timestamp() if hasattr(x, "to_timestamp") else x
    x = _to_host(x)
    if x.dtype.kind == "M":
        dates = _need("matplotlib.dates", "smcvar.plot")
        locator = dates.AutoDateLocator()
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    return x


def _labelled_steps(ax: "Axes", labels: list[str]) -> Array:
    """Return the steps as positions, and label a few of them."""
    ax.locator_params(axis="x", nbins=6, integer=True)
    ax.xaxis.set_major_formatter(lambda t, _: labels[int(t)] if 0 <= t < len(labels) else "")
    return _to_host(range(len(labels)))


def _mark(ax: "Axes", x: Array, y: Array, of: Estimate, column: int) -> None:
    """Put a cross on each unreliable step, unless the estimate has no error bars at all."""
    fields = "value", "reliable", "asymptotic_variance"
    value, reliable, error = (of._table(name)[:, column] for name in fields)
    bad = ~reliable & (value == value)
    if bad.any() and (error == error).any():
        seen = "unreliable" in ax.get_legend_handles_labels()[1]
        ax.plot(x[bad], y[bad], label=None if seen else "unreliable", **_UNRELIABLE)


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
    estimate = _as_series(estimate)
    columns, ax = _columns(estimate, component), _axes(ax)
    x, band = _times(ax, x, estimate), f"{100 * level:g}% Monte Carlo band"
    value, low, high = (estimate._table(name, level) for name in ("value", "lower", "upper"))
    if estimate._levels is None:
        (j,) = columns
        (line,) = ax.plot(x, value[:, j], linewidth=0.9, label=label)
        style = {"color": line.get_color(), "alpha": 0.3, "linewidth": 0}
        ax.fill_between(x, low[:, j], high[:, j], label=band, **style)
    else:
        levels = dict(sorted(zip(estimate._levels, columns, strict=True)))
        _posterior_band(ax, x, value, levels, label)
        for j in columns:
            name = f"{band} of each quantile" if j == columns[0] else None
            ax.fill_between(x, low[:, j], high[:, j], label=name, **_EDGE_ERROR)
    for j in columns:
        _mark(ax, x, value[:, j], estimate, j)
    if isinstance(estimate.value, dict):
        ax.set_ylabel(_text(*estimate._labels()[columns[0]][: -1 if estimate._levels else None]))
    ax.legend()
    return ax


def _posterior_band(
    ax: "Axes", x: Array, value: Array, levels: dict[float, int], label: str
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
        name = f"posterior, {100 * lowest:g}% to {100 * highest:g}%"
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
    ax = _axes(ax)
    for name, one in estimates.items():
        one = _as_series(one)
        times, columns = _times(ax, x, one), _columns(one, component)
        ax.plot(times, one._table("asymptotic_variance")[:, columns], linewidth=0.9, label=name)
    if reference is not None:
        reference = getattr(reference, "asymptotic_variance", reference)
        if isinstance(reference, dict):
            table = _replace(one, asymptotic_variance=reference)._table("asymptotic_variance")
        else:
            table = _to_host(reference).reshape(len(times), -1)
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
        axes = _pyplot().subplots(3, sharex=True, figsize=(9, 7), layout="constrained")[1]
    if len(axes) != 3:
        raise ValueError(f"diagnostics needs three axes, got {len(axes)}.")
    times = _times(axes[2], x, _as_series(result.filtered))
    ess, resampled = _to_host(result.ess), _to_host(result.resampled)[1:]
    axes[0].plot(times, ess, linewidth=0.7)
    axes[0].plot(times[:-1][resampled], ess[:-1][resampled], "k.", ms=3, label="then resampled")
    axes[0].set(ylabel="effective sample size", ylim=(0, None))
    shown = {"filter mean": result.filtered, "log-likelihood": result.log_likelihood}
    for ax, (name, one) in zip(axes[1:], shown.items(), strict=True):
        errors = one._table("std_error").T
        prefix = "" if isinstance(one.value, dict) or one._levels else "component "
        for j, (error, label) in enumerate(zip(errors, one._labels(), strict=True)):
            shown_as = prefix + _text(*label) if len(errors) > 1 else None
            ax.plot(times, error, linewidth=0.7, label=shown_as)
            _mark(ax, times, error, one, j)
        ax.set(ylabel=f"standard error of\nthe {name}", ylim=(0, None))
    for ax in axes:
        if ax.get_legend_handles_labels()[1]:
            ax.legend()
    return axes


def fit(fit: Fit, *, axes: Sequence["Axes"] | None = None) -> list["Axes"]:
    """Draw the runs of a fit, with their bars, around the fitted surface.

    Each parameter has a panel. Its curve is the log-likelihood as that parameter moves and the
    others follow at their best. A run is drawn at its own gap from the surface, so the bars, which
    are two standard errors long on each side, should mostly touch the curve.

    Parameters
    ----------
    fit : Fit
        The result of `smcvar.fit`.
    axes : sequence of matplotlib axes, optional
        Where to draw, with one axes for each parameter.

    Returns
    -------
    list of matplotlib axes
        The axes that were drawn on.

    Examples
    --------
    >>> make_model = smcvar.models.LinearGaussian
    >>> y = smcvar.simulate(make_model(0.7), 60, rng=0)[1]
    >>> found = smcvar.fit(make_model, y, {"transition_matrix": 0.5}, rng=0)
    >>> smcvar.plot.fit(found)[0].get_xlabel()
    'transition_matrix'
    """
    if not isinstance(fit, Fit):
        raise TypeError(f"Expected a Fit, from smcvar.fit, got {type(fit).__name__}.")
    count = len(fit._axes)
    if axes is None:
        columns = min(count, 3 if count < 13 else 5)
        rows = -(-count // columns)
        size = 3 * max(columns, 2), 3 * rows + 0.4
        figure = _pyplot().figure(figsize=size, layout="constrained")
        axes = [figure.add_subplot(rows, columns, j + 1) for j in range(count)]
    if len(axes) != count:
        raise ValueError(f"This fit needs {count} axes, got {len(axes)}.")
    for ax, (name, ends) in zip(axes, fit._ends().items(), strict=True):
        x, values, errors, curve_x, curve = fit._axes[name].projection
        ax.errorbar(x, values, 2 * errors, fmt=".", ms=3, lw=0.5, alpha=0.6, label="runs")
        ax.plot(curve_x, curve, "k", linewidth=1.2, zorder=3, label="fitted surface")
        ax.axvline(fit._axes[name].estimate, color="tab:orange", linewidth=1)
        if ends[0] == ends[0]:
            ax.axvspan(*ends, color="tab:orange", alpha=0.12, linewidth=0, label="95% interval")
        depth = max(curve.max() - curve.min(), 1.0)
        ax.set(xlabel=_text(name), ylim=(curve.min() - 0.4 * depth, curve.max() + 0.5 * depth))
        ax.ticklabel_format(axis="y", useOffset=False)
        ax.locator_params(axis="x", nbins=4)
    axes[0].set_ylabel("log-likelihood")
    axes[0].legend(loc="lower center", fontsize="small")
    return list(axes)


def profile(profile: Profile, *, ax: "Axes | None" = None) -> "Axes":
    """Draw a profile log-likelihood, with bars of two standard errors, its cutoff and its interval.

    Parameters
    ----------
    profile : Profile
        The result of `Fit.profile`.
    ax : matplotlib axes, optional
        Where to draw.

    Returns
    -------
    matplotlib axes
        The axes that were drawn on.

    Examples
    --------
    >>> make_model = smcvar.models.LinearGaussian
    >>> y = smcvar.simulate(make_model(0.7), 60, rng=0)[1]
    >>> found = smcvar.fit(make_model, y, {"transition_matrix": 0.5}, rng=0)
    >>> smcvar.plot.profile(found.profile("transition_matrix", rng=0)).get_xlabel()
    'transition_matrix'
    """
    if not isinstance(profile, Profile):
        raise TypeError(f"Expected a Profile, from fit.profile, got {type(profile).__name__}.")
    ax, x, (low, high) = _axes(ax), profile.values, profile.interval
    value, error, reliable = (
        profile.log_likelihood._table(name)[:, 0] for name in ("value", "std_error", "reliable")
    )
    ax.errorbar(x, value, 2 * error, fmt=".-", lw=1, label="profile")
    if not reliable.all():
        ax.plot(x[~reliable], value[~reliable], label="unreliable", **_UNRELIABLE)
    ax.axhline(profile._cutoff, color="k", linewidth=0.8, linestyle="--", label="cutoff")
    label = f"{100 * profile._level:g}% interval"
    ends = max(low, x.min()), min(high, x.max())
    ax.axvspan(*ends, color="tab:orange", alpha=0.12, linewidth=0, label=label)
    # A ridge in a scale may run over several powers of ten.
    ax.set_xscale("log" if x.max() > 30 * x.min() > 0 else "linear")
    ax.set(xlabel=_text(profile._name), ylabel="log-likelihood")
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.legend(fontsize="small")
    return ax


def posterior(posterior: Posterior, *, names: Sequence[str] | None = None) -> list[list["Axes"]]:
    """Draw each marginal against its prior, and under them the draws of each pair.

    Parameters
    ----------
    posterior : Posterior
        The result of `smcvar.posterior`.
    names : sequence of str, optional
        Which numbers to draw, such as "phi" or "b[0]". By default it is all of them.

    Returns
    -------
    list of lists of matplotlib axes
        The rows of the triangle, each of which ends with a marginal.

    Examples
    --------
    >>> from scipy import stats
    >>> make_model, priors = smcvar.models.LinearGaussian, {"transition_matrix": stats.uniform()}
    >>> found = smcvar.posterior(make_model, [0.3, 1.1, None, 0.8], priors, rng=0)
    >>> smcvar.plot.posterior(found)[0][0].get_xlabel()
    'transition_matrix'
    """
    if not isinstance(posterior, Posterior):
        raise TypeError(f"Expected a Posterior, got {type(posterior).__name__}.")
    entries, weighted = posterior._layout.entries, posterior._weighted
    names = entries if names is None else [names] if isinstance(names, str) else list(names)
    if not names or set(names) - set(entries):
        raise ValueError(f"names must be some of {entries}, got {names}.")
    count, chosen = len(names), [entries.index(name) for name in names]
    ends, draws = weighted.quantiles(_to_host([0.001, 0.999]))[0], weighted.draw(1000, _Random(0))
    size = min(max(2.4 * count, 4.5), 18)
    figure = _pyplot().figure(figsize=(size, 0.9 * size), layout="constrained")
    rows = [
        [figure.add_subplot(count, count, i * count + k + 1) for k in range(i + 1)]
        for i in range(count)
    ]
    for row, j in zip(rows, chosen, strict=True):
        for ax, k in zip(row, chosen, strict=False):
            if k == j:
                shown = {"range": ends[j], "weights": weighted.weights, "density": True}
                ax.hist(weighted.values[:, j], 30, alpha=0.7, label="posterior", **shown)
                ax.plot(*posterior._prior_density(j), "k", linewidth=1, label="prior", scaley=False)
                ax.set_yticks([])
            else:
                ax.plot(draws[:, k], draws[:, j], ".", ms=2, alpha=0.5)
                ax.set_ylim(ends[j])
                ax.tick_params(labelleft=ax is row[0])
                ax.set_ylabel(_text(entries[j]) if ax is row[0] else "")
            ax.set(xlim=ends[k], xlabel=_text(entries[k]) if row is rows[-1] else "")
            ax.tick_params(labelbottom=row is rows[-1])
            ax.locator_params(axis="x", nbins=4)
    rows[0][0].legend(fontsize="small")
    return rows
