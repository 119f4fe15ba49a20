"""The searches that `auto`, `least-squares` and `cma-es` are made of."""
