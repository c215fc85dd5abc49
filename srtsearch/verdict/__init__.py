"""Whether a fit can be trusted: findings, each with its place, its evidence and its cure."""
