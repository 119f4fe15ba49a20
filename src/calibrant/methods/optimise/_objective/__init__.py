"""What every solver shares: the scaled objective, its constraints and noise, and start points."""
