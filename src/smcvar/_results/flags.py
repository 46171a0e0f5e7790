"""The reasons for which an error bar is not to be trusted."""

from enum import IntFlag, auto

MIN_PARTICLES = 20
"""The fewest effective particles, or ancestors, from which a variance is believed.

From 20 independent draws a variance has a relative error of a third.
"""


class Flag(IntFlag):
    """In the order in which they explain one another: a warning names the lowest bit."""

    FAULT = auto()
    FINDING = auto()
    """A check has found the model or the loop wrong, and gives its own warning."""
    ROUNDING = auto()
    FEW_PARTICLES = auto()
    INTERPOLATION = auto()
    STUCK = auto()
    """Some part of the state does not forget, and its values have been thinned."""
    LAG = auto()
    COLLAPSE = auto()
    PATHS = auto()
    EXTREME = auto()
    IMPRECISE = auto()
    NOISY = auto()
    DRIFT = auto()
    NEGATIVE = auto()
    NOT_FINITE = auto()
    BIASED = auto()
    BIASED_SUM = auto()
    RETRY = auto()
    """With INTERPOLATION: a new attempt would use a higher rank."""
    ABSENT = auto()
    """There is no estimate or no error bar, by the user's choice. This gives no warning."""


EXPLANATIONS = {
    Flag.FAULT: "the step failed inside compiled code. Run it outside jit to see why.",
    Flag.ROUNDING: (
        "float32 rounds the value by more than its standard error. Measure it from a nearby "
        "origin, or pass float64 data (on JAX, set jax_enable_x64 first)."
    ),
    Flag.FEW_PARTICLES: (
        "too few effective particles carry the weight (a low ESS), now or at a step that is not "
        "yet forgotten. Use more particles or a guided proposal, and look for outliers."
    ),
    Flag.STUCK: (
        "resampling has left only a few independent values of {part} of the state, and its noise "
        "has not renewed them. If it is constant or changes very slowly, take it out of the state, "
        "and make it a parameter of smcvar.fit. Otherwise use more particles."
    ),
    Flag.INTERPOLATION: (
        "the low-rank kernel failed its interpolation check. Raise rank, use rank=None, or for "
        "a filter use Sweep()."
    ),
    Flag.LAG: (
        "the variance was still growing when the lag reached its cap, because the model forgets "
        "slowly. Lower ess_threshold to resample less often, or allow a longer lag."
    ),
    Flag.COLLAPSE: (
        "the genealogy has collapsed to a few ancestors. Use more particles, lower "
        "ess_threshold, or use an estimator with an adaptive lag."
    ),
    Flag.PATHS: (
        "the backward paths have collapsed to a few ancestors. Use more particles or a lower "
        "ess_threshold. Paths part again only if the model has a log_transition, and noise in "
        "every component."
    ),
    Flag.EXTREME: (
        "a quantile's level is so near 0 or 1 that only a few particles lie beyond it. Use more "
        "particles, or a level nearer the middle."
    ),
    Flag.IMPRECISE: (
        "the mean is no more precise than one of a few independent draws, too few to estimate its "
        "error from. Use more particles, a better proposal or a lower ess_threshold."
    ),
    Flag.NOISY: (
        "the variance estimate is mostly noise, because the model forgets slowly. Lower "
        "ess_threshold to resample less often, or use more particles."
    ),
    Flag.DRIFT: (
        "the published estimator drifts when the number of resamplings is not small beside N. "
        "Use normalize=True, Backward() or more particles."
    ),
    Flag.NEGATIVE: "the variance estimate is negative. Use more particles, or Sweep().",
    Flag.NOT_FINITE: (
        "the estimate or its variance is not finite. Look for NaN or overflow in the test "
        "function and in log_transition."
    ),
    Flag.BIASED: (
        "the log-likelihood's variance is above 4, so its downward bias exceeds its standard "
        "error. Use more particles."
    ),
    Flag.BIASED_SUM: (
        "the smoothed sum's bias, which grows like the length of the series over N, is above half "
        "of its standard error. Use more particles."
    ),
}
