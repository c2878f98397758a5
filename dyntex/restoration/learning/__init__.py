"""Learning what restoration needs, from frames that the factors have not seen. `fit.py` has the order."""
