"""The solver and the covariance behind the normal approximation. `solver` has the equations."""
