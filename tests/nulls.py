"""Simulated cohorts in which the coordinates say nothing of the covariate."""

import numpy as np

from atlasmith.stats.linear import p_value

DESIGNS = {
    "one scan each": ([1], 0, 1),
    "one scan each, four sites": ([1], 0, 4),
    "four visits, a fixed covariate": ([4], 0, 1),
    "four visits, a changing covariate": ([4], 1, 1),
    "one to eight visits, a fixed covariate": ([1, 1, 2, 8], 0, 1),
    "one to eight visits, a changing covariate": ([1, 1, 2, 8], 5, 1),
    "one to five visits, four sites": ([1, 2, 5], 1, 4),
}
"""The counts of visits to draw from, how much the covariate changes between them, and the sites."""


def null_p(random, counts, change, sites, persons=32):
    """Every column has a level and a drift for each person, noise, and a shift for each site."""
    counts = random.choice(counts, persons)
    who = np.repeat(np.arange(persons), counts)
    time = np.concatenate([np.arange(count) for count in counts])[:, None]
    level, drift = random.normal(size=(2, persons, 11))[:, who]
    table = level + (random.normal(size=level.shape) + 0.3 * time * drift) * [change, *[1] * 10]
    site = np.eye(sites)[who % sites]
    table += site @ random.normal(0, 3, (sites, 11))
    return p_value(table[:, 0], table[:, 1:], site[:, 1:], who)
