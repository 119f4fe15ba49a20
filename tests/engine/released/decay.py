def level(k, t):
    return 2 / (1 + k * t)
