"""Stacks of scenes with a season and noise, of which one may be spoilt."""

import numpy as np
from scipy.ndimage import gaussian_filter

FAULTS = ("hazy", "shifted", "units")
SIDE = 20


def stack(seed, fault=None, scenes=20, dated=True, partial=False):
    """Days, values as (scenes, SIDE, SIDE), and the number of the spoilt scene."""
    chance = np.random.default_rng(seed)

    def field(smoothness):
        values = gaussian_filter(chance.normal(size=(SIDE, SIDE)), smoothness, mode="wrap")
        return (values - values.mean()) / values.std()

    span = chance.choice([120, 365, 730])
    regular = np.linspace(0, span, scenes, endpoint=False)
    days = regular if chance.random() < 0.5 else np.sort(chance.uniform(0, span, scenes))
    ground, noise = 0.3 + 0.08 * field(chance.uniform(1, 2)), chance.uniform(0.004, 0.02)
    phase = chance.uniform(0, 2 * np.pi) + chance.choice([0, 0.15]) * field(3)
    amplitude = chance.uniform(0.03, 0.15) * [1, ground / 0.3, 1 + 0.2 * field(2)][seed % 3]
    values = ground + dated * amplitude * np.sin(2 * np.pi * days[:, None, None] / 365.25 + phase)
    values = values + chance.normal(0, noise, values.shape)
    values += chance.normal(0, chance.choice([0, 0.005]), (scenes, 1, 1))

    bad = int(chance.integers(scenes))
    if fault == "hazy":
        veil = chance.uniform(0.15, 0.3) * (1 + chance.choice([0, 0.4]) * field(4))
        hazes = values[bad] + 0.08, values[bad] * (1 - veil) + 0.8 * veil
        values[bad] = hazes[chance.integers(2)]
    elif fault == "shifted":
        values[bad] = np.roll(values[bad], chance.integers(2, 5), chance.integers(2))
    elif fault == "units":
        values[bad] = values[bad] * chance.choice([1e4, 100, 1e-2, 1.8]) + chance.choice([0, 273])
    for scene in values if partial else ():
        scene[field(3) > 0.8] = np.nan
        np.rot90(scene, chance.integers(4))[: chance.integers(SIDE // 2)] = np.nan
    return days * dated, values, bad
