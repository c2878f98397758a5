"""Maximum-likelihood fitting of a linear system to data.

fit.py holds `fit_system`. It maximises the function of likelihood.py, over the coordinates of parameters.py, by the
method of search.py. diagnosis.py explains a fit that has no maximum or has not reached it.
"""
