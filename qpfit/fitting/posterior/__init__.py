"""Masses and anisotropy in a density that was fitted first: their best values, profiles and posterior."""
