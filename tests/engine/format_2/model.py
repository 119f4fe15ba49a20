import math


def decay(a, b):
    return [a * math.exp(-b * t) for t in range(5)]


def rows(k):
    return k.sum(axis=1)
