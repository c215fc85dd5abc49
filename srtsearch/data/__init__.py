"""What was observed: positions, the arrays that a fit uses, and their labels."""
