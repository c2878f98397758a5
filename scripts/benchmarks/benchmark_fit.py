"""The time of `fit_system` beside that of statsmodels, on the same models and from the same starts.

statsmodels gets its best settings: it computes no standard errors, keeps no results but the parameters, and runs with
the quickest of several optimisers and kinds of derivative that reaches the maximum.
"""

import time
import warnings
from collections.abc import Callable

import numpy as np
import statsmodels.api as sm
from statsmodels.tsa.statespace.mlemodel import MLEModel

import dyntex
from harness import finish, report, seconds

SETTINGS = [
    {"method": "lbfgs"},
    {"method": "lbfgs", "optim_score": "approx"},
    {"method": "lbfgs", "pgtol": 1e-8, "factr": 1e3},
    {"method": "bfgs"},
    {"method": "nm"},
]
AT_THE_MAXIMUM = 0.01  # A fit counts if its log-likelihood is within this many nats of the best.
BATCH = 1000
SERIES_FOR_STATSMODELS = 20  # It fits one series at a time, so a few give its time for each.
VAGUE = 1e6  # This is the variance that statsmodels gives an unknown start.


class CorrelatedLevels(MLEModel):
    """Random walks in noise, with a full Q and a full R. The parameters are the entries of their Cholesky factors."""

    def __init__(self, y: np.ndarray) -> None:
        super().__init__(y, k_states=y.shape[1], initialization="approximate_diffuse")
        self["design"] = self["transition"] = self["selection"] = np.eye(self.k_states)
        self.lower = np.tril_indices(self.k_states)

    def update(self, params: np.ndarray, **options: object) -> None:
        params = super().update(params, **options)
        for name, entries in zip(("state_cov", "obs_cov"), np.split(params, 2), strict=True):
            root = np.zeros((self.k_states, self.k_states), params.dtype)
            root[self.lower] = entries
            self[name] = root @ root.T


def race(name: str, models: list[MLEModel], start: np.ndarray, ours: Callable[[], object], series: int = 1) -> float:
    """Report how the two maxima differ, and return our time for each series as a share of theirs."""
    fit = ours()
    assert fit.converged, name
    our_time = seconds(ours, 5) / series
    reached = []
    for settings in SETTINGS:

        def theirs(settings: dict[str, object] = settings) -> list[np.ndarray]:
            return [model.fit(start, disp=False, return_params=True, maxiter=2000, **settings) for model in models]

        began = time.perf_counter()
        total = sum(model.loglike(found) for model, found in zip(models, theirs(), strict=True))
        reached.append((total / len(models), time.perf_counter() - began, theirs))
    best = max(total for total, _, _ in reached)
    _, _, quickest = min((one for one in reached if one[0] > best - AT_THE_MAXIMUM), key=lambda one: one[1])
    their_time = seconds(quickest, 5) / len(models)

    y = np.stack([model.endog for model in models])
    y = np.concatenate([y, np.zeros((series - len(y), *y.shape[1:]))])
    our_best = float(dyntex.KalmanFilter(fit.system).log_likelihood(y)[: len(models)].mean())
    report(f"{name}: ms for each series", 1e3 * our_time)
    report(f"{name}: the same in statsmodels", 1e3 * their_time)
    report(f"{name}: nats above the maximum of statsmodels", our_best - best, at_least=-1e-4)
    return our_time / their_time


def structural(y: np.ndarray, kind: str) -> MLEModel:
    return sm.tsa.UnobservedComponents(y, kind, loglikelihood_burn=0)


def main() -> None:
    warnings.filterwarnings("ignore", module="statsmodels")
    system = dyntex.LinearSystem

    co2 = sm.datasets.co2.load_pandas().data.co2.to_numpy()
    trend = system([[1, 1], [0, 1]], [1, 1], [1, 0], 1, [VAGUE] * 2)
    name = "CO2, local linear trend"
    share = race(name, [structural(co2, "lltrend")], np.ones(3), lambda: dyntex.fit_system(co2, trend, diagonal="Q"))
    report(f"{name}: time over that of statsmodels", share, at_most=1)

    macro = 100 * np.log(sm.datasets.macrodata.load_pandas().data[["realgdp", "realcons", "realinv"]].to_numpy()[:91])
    eye = np.eye(3)
    walks = system(eye, eye, eye, eye, VAGUE * eye)
    name = "91 x 3, full Q and R"
    start = np.tile(eye[np.tril_indices(3)], 2)
    share = race(name, [CorrelatedLevels(macro)], start, lambda: dyntex.fit_system(macro, walks))
    report(f"{name}: time over that of statsmodels", share, at_most=1)

    nile = sm.datasets.nile.load_pandas().data.volume.to_numpy()
    level = system(1, 1e3, 1, 1e4, VAGUE)
    name = "Nile, local level"
    share = race(name, [structural(nile, "llevel")], np.array([1e4, 1e3]), lambda: dyntex.fit_system(nile, level))
    report(f"{name}: time over that of statsmodels", share, at_most=1)

    y = system(1, 1, 1, 4, 1).sample(100, BATCH)[1].numpy()
    levels = system(1, np.ones(BATCH), 1, np.ones(BATCH), VAGUE, per_sequence=("Q", "R"))
    models = [structural(one, "llevel") for one in y[:SERIES_FOR_STATSMODELS]]
    name = f"{BATCH} local levels"
    share = race(name, models, np.ones(2), lambda: dyntex.fit_system(y, levels), BATCH)
    report(f"{name}: time over that of statsmodels", share, at_most=0.1)
    finish()


if __name__ == "__main__":
    main()
