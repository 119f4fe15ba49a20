import math


def mean_counts(first, rate):
    return [first * math.exp(-rate * day) for day in range(5)]


def counts(first, rate, rng):
    return rng.poisson(mean_counts(first, rate))
