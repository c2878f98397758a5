"""TRANSITIONAL."""
# ruff: noqa
from ..perceptual.gains import StepSummary as News
from ..perceptual.gains import block_of as block_of
from ..perceptual.gains import pkf_gain as couple_update
from ..perceptual.gains import Unutilised as Kept
from ..perceptual.gains import RecursiveStep as Spent
from ..perceptual.gains import Information as Knowledge
from ..perceptual.gains import PerceptualGain as _Gain

for _old, _new in (("kept", "from_memory"), ("news", "from_innovation"), ("noise", "from_noise")):
    setattr(_Gain, _old, property(lambda self, name=_new: getattr(self, name)))
Knowledge.spend = lambda self, *given: self.recursive_gain(*given)
Spent.kept = property(lambda self: self.unutilised)
Spent.blend = property(lambda self: self.gain)


class Blend(_Gain):
    def __init__(self, kept, news, noise, accumulate=True):
        super().__init__(kept, news, noise, accumulate)
