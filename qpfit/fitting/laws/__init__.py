"""Fits to a density that is known exactly."""
