"""Random draws that stay the same for a seed while the search grows."""

import math
import zlib

import numpy as np


def stream(seed, name):
    """A generator that no other part of the problem draws from."""
    return np.random.default_rng([seed, zlib.crc32(name.encode())])


def pick(seed, what, weights):
    """A key, with odds by its weight. A new key changes only the seeds that pick it."""
    return min(weights, key=lambda key: stream(seed, f"{what} {key}").exponential() / weights[key])


def log_uniform(rng, low, high, size=None):
    return np.exp(rng.uniform(math.log(low), math.log(high), size))
