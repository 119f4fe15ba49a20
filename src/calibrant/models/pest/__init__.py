"""PEST's two ways to talk to a model: template files and instruction files."""
