"""Lists of single stars: their places on the sky, who belongs, and their counts and dispersions in bins."""
