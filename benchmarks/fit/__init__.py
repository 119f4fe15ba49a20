"""How many runs the optimisers need, beside those of other libraries."""
