"""The statistics of particles: their centre, their shells, and the profile that these give.

`profile` runs the steps: `survey` keeps a sample, `census` centres it, `bin_edges` chooses the shells, `shell_sums`
adds up every particle, and `profile_table` turns the sums into columns with errors.
"""
