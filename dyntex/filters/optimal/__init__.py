"""The optimal filter's convex program, its dual, and two solvers for that."""
