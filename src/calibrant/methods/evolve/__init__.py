"""Methods that breed a population."""
