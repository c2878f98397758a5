"""The fitting of restoration's learned parameters, on out-of-fold frames. `learn.py` has the steps in order."""
