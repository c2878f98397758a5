"""Linear-Gaussian systems and their filters. Nothing here knows of pixels.

`system` describes a problem, `design` finds its gains, and `run` applies them to data. `engine.py` joins the three,
`public.py` wraps that for users, and `files` does the same for files.
"""
