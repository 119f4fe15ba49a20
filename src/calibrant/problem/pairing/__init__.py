"""Align a model output with its observations.

Each module imports only those before it: `settings`, `keys` (operations on key columns),
`key_inference` (identifiers and clock times), `matching` (join and interpolation), `aggregation`
(resampling), `pairs` (the whole pipeline).
"""

from calibrant.problem.pairing.pairs import Pairing
from calibrant.problem.pairing.settings import Aggregate, Comparison, Observed

__all__ = ["Aggregate", "Comparison", "Observed", "Pairing"]
