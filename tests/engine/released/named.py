from decay import level


def model(k, steps, area):
    return area * level(k, steps)


def distance(simulated, observed):
    return abs(simulated - observed).max()
