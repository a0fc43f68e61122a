"""Linear operators, their faster routes, and solvers."""
