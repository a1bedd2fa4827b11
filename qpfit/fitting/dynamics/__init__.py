"""Masses and anisotropy from kinematics, in a tracer density that is already known: best fit, profiles, posterior."""
