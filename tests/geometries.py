"""Point clouds whose manifold is known."""

import numpy as np
from scipy.spatial.distance import cdist

from atlasmith.manifold.model import learn_manifold


def manifold_of(points, neighbours=10):
    return learn_manifold(cdist(points, points), neighbours)


def blobs(sizes, gap=12.0, seed=0):
    """Round clouds, each on an axis of its own, and every point's cloud."""
    truth = np.repeat(np.arange(len(sizes)), sizes)
    noise = np.random.default_rng(seed).normal(size=(len(truth), 8))
    return noise + gap * np.eye(8)[truth], truth


def rolled_sheet(count, seed=0, noise=0.0):
    """A 4.5 by 1.5 sheet bent round a unit cylinder, and each point's place on the flat sheet."""
    random = np.random.default_rng(seed)
    flat = random.uniform(0, [4.5, 1.5], (count, 2))
    bent = np.column_stack([np.cos(flat[:, 0]), np.sin(flat[:, 0]), flat[:, 1]])
    return np.pad(bent, ((0, 0), (0, 27))) + noise * random.normal(size=(count, 30)), flat


def noisy_cohort(count, spreads, seed=0):
    """Points like brains: a few shared axes, under noise of length 1 that is each one's own."""
    random = np.random.default_rng(seed)
    truth = random.normal(0, spreads, (count, len(spreads)))
    points = random.normal(0, 1000**-0.5, (count, 1000))
    points[:, : len(spreads)] += truth
    return points, truth


def r_squared(coordinates, values):
    design = np.column_stack([np.ones(len(values)), coordinates])
    return 1 - np.var(values - design @ np.linalg.lstsq(design, values)[0]) / np.var(values)
