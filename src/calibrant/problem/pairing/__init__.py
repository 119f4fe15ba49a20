"""Align a model output with its observations.

Each module imports only those before it: `settings`, `keys` (operations on key columns),
`key_inference` (identifiers and clock times), `order` (loops), `matching` (join and interpolation),
`timeline` (what each row's time stands for), `resampling` (from one side's periods to the
other's), `aggregation` (the observations' periods), `alignment` (the choice among those), `pairs`
(the whole pipeline), `sentinels` and `checks` (warnings).
"""

from calibrant.problem.pairing.pairs import Pairing
from calibrant.problem.pairing.settings import Aggregate, Comparison, Observed

__all__ = ["Aggregate", "Comparison", "Observed", "Pairing"]
