"""Particle filters and smoothers with Monte Carlo error bars from one run."""

from . import exact, models, plot
from ._backend import Random
from ._estimators.backward import Backward
from ._estimators.genealogy import Genealogy
from ._estimators.paris import Paris
from ._estimators.sweep import Sweep
from ._estimators.term_by_term import TermByTerm
from ._filter import particle_filter
from ._planning import particles_needed
from ._pure_tracker import PureTracker
from ._readings import ReliabilityWarning
from ._replicate import Replicates, replicate
from ._results import Estimate, FilterResult
from ._simulate import simulate
from ._smooth import smooth, smooth_online
from ._smoothing.functionals import Additive, Marginal
from ._stream import ParticleFilter
from ._trackers import SmoothingTracker, Tracker

__version__ = "0.1.0"

__all__ = [
    "Additive",
    "Backward",
    "Estimate",
    "FilterResult",
    "Genealogy",
    "Marginal",
    "Paris",
    "ParticleFilter",
    "PureTracker",
    "Random",
    "ReliabilityWarning",
    "Replicates",
    "SmoothingTracker",
    "Sweep",
    "TermByTerm",
    "Tracker",
    "exact",
    "models",
    "particle_filter",
    "particles_needed",
    "plot",
    "replicate",
    "simulate",
    "smooth",
    "smooth_online",
]
