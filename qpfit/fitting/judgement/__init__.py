"""How far a fit can be trusted: findings, their ranking, and intervals."""
