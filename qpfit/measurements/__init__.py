"""What was measured, and how noisy it is. Nothing here knows of files or models."""
