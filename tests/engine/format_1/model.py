import math


def tank(k, n, shape, rain):
    if k > 0.9:
        return {"level": [math.nan] * 4, "cost": 0}
    level = [rain * math.exp(-k * t) + 0.1 * n for t in range(4)]
    return {"level": level, "cost": n + (shape == "tall")}
