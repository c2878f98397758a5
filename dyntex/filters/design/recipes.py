"""TRANSITIONAL."""
# ruff: noqa
from ..strategies import Strategy as Recipe
from ..strategies import kalman_rule as no_coupling
from ..strategies import PerSampleStrategy as PerSampleRecipe
from ..strategies import PkfStrategy as _Pkf
from ..strategies import PkfRule as PkfCoupler
from ..strategies import StationaryStrategy as StationaryRecipe
from ..strategies import steady_prediction as steady_prediction


class PkfRecipe(_Pkf):
    def gain_rule(self, seen):
        return self.coupler(seen)

    def coupler(self, seen):
        return super().gain_rule(seen)
