"""Linear-Gaussian systems and their filters. Nothing here knows of pixels.

Start with `reference.py`, which has the paper's filters in a page. The rest computes the same results, faster and more
accurately, in two phases. *Design* computes each step's gains from the system and the gaps, without the data's values.
A *run* applies those gains to the data.

    api/            The public classes, which check their arguments and call the engine.
    system/         `LinearSystem` and its checks.
    kalman/         One step of the covariance, its recursion, the smoother and the likelihood.
    perceptual/     The cost matrices B_k, and one step's gain for each perceptual filter.
    optimal/        The solver for the optimal perceptual filter.
    strategies.py   Which gain each kind of filter takes at each step.
    schedule.py     The gains of consecutive steps. `designer.py` makes and caches such schedules.
    means.py        One step of any filter, applied to data.
    engine.py       The way of a batch, through one of the `backends/`. `stepper.py` does the same for streams.
    analysis.py     The exact error and the paper's matrices, from a schedule. `distance.py` has the exact distance.
    fitting/        Maximum-likelihood estimates of a system.

The paper is Freirich, Michaeli and Meir (2023).
"""
