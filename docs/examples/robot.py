"""Locate a robot from its controls, and from scans of whichever landmarks it sees."""

import numpy as np

import smcvar
from smcvar import log_density

LANDMARKS = np.array([[0.0, 8], [6, 3], [-6, 4], [4, 12], [-5, 11], [0, -2]])
SIGHT, RANGE_NOISE, BEARING_NOISE = 6.0, 0.4, 0.1


def wrapped(angle):
    return (angle + np.pi) % (2 * np.pi) - np.pi


def view(x, landmarks):
    """The range and the bearing of each landmark, with a row for each particle."""
    offset = LANDMARKS[landmarks] - x["position"][:, None]
    direction = np.arctan2(offset[..., 1], offset[..., 0])
    return np.linalg.norm(offset, axis=-1), direction - x["heading"][:, None]


class Robot:
    def sample_initial(self, rng, n):
        return {"position": rng.normal(0, 0.5, size=(n, 2)), "heading": rng.normal(0, 0.2, size=n)}

    def sample_transition(self, rng, t, x_prev, u):
        """u holds the time since the last scan, and the speed and rate of turn during it."""
        position, heading, root = x_prev["position"], x_prev["heading"], np.sqrt(u["dt"])
        heading = wrapped(heading + u["turn"] * u["dt"] + 0.08 * root * rng.normal(heading.shape))
        step = u["speed"] * u["dt"] * np.stack([np.cos(heading), np.sin(heading)], axis=1)
        return {
            "position": position + step + 0.1 * root * rng.normal(position.shape),
            "heading": heading,
        }

    def log_observation(self, t, x, y):
        ranges, bearings = view(x, y["landmark"])
        logs = log_density.normal(y["range"], ranges, RANGE_NOISE)
        logs += log_density.normal(wrapped(y["bearing"] - bearings), 0, BEARING_NOISE)
        return logs.sum(axis=1)

    def sample_observation(self, rng, t, x):
        ranges, bearings = view(x, slice(None))
        return {
            "range": rng.normal(ranges, RANGE_NOISE),
            "bearing": rng.normal(bearings, BEARING_NOISE),
        }


# Drive in a circle, with scans at irregular times. Each holds the few landmarks that are in sight.
gaps = np.random.default_rng(0).uniform(0.2, 1.0, 50)
inputs = {"dt": gaps, "speed": np.ones(50), "turn": np.full(50, 0.2)}
truth, everything = smcvar.simulate(Robot(), 50, inputs=inputs, rng=0)
scans = []
for ranges, bearings in zip(everything["range"], everything["bearing"], strict=True):
    (seen,) = np.nonzero(ranges < SIGHT)
    scans.append({"landmark": seen, "range": ranges[seen], "bearing": bearings[seen]})


def pose(x):
    """Headings of 179° and −179° would average to 0°. Average their sines and cosines instead."""
    return {"position": x["position"], "sin": np.sin(x["heading"]), "cos": np.cos(x["heading"])}


found = smcvar.particle_filter(Robot(), scans, 10_000, inputs=inputs, function=pose, rng=0).filtered
sin, cos = found["sin"], found["cos"]
heading = np.arctan2(sin.value, cos.value)
# Both errors come from the same turn of the cloud, so together they bound it.
heading_error = np.hypot(sin.std_error, cos.std_error) / np.hypot(sin.value, cos.value)

print("landmarks in sight:", *(len(scan["range"]) for scan in scans))
print("last position:", found["position"][-1], "; true:", truth["position"][-1].round(2))
print(
    f"last heading: {heading[-1]:.3f} ± {heading_error[-1]:.3f}; true: {truth['heading'][-1]:.3f}"
)
