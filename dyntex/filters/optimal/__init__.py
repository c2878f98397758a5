"""This package finds the gains of the optimal perceptual filter, and proves how close to optimal they are.

The filter is the recursive one with unutilised information of Freirich, Michaeli and Meir (2023). Its gains solve a
convex program. `dual.py` states that program and its dual. `newton.py` minimises the dual for few states, and
`lbfgs.py` for many. `solver.py` turns their iterates into gains and a lower bound. `strategy.py` splits a system into
independent blocks, checks the result, and hands the gains to the filters' engine.
"""
