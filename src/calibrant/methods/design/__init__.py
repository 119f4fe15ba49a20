"""Designs of experiments: grids, space-filling samples and sensitivity designs."""
