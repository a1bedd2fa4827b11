"""A fast version of `model/`: the same physics on a fixed mesh, fast enough for every trial of a fit."""
