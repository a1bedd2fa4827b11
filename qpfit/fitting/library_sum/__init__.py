"""A prescribed β(r) of any shape, from a sum of libraries that each have one anisotropy."""
