"""TRANSITIONAL."""
# ruff: noqa
from ..schedule import FOREVER as FOREVER
from ..schedule import HeldGain as Coupling
from ..schedule import GainRule as Coupler
from ..schedule import StepGains as Gains
from ..schedule import Segment as Stretch
from ..schedule import Schedule as Plan
from ..schedule import each_step as each_step
from ..schedule import Scheduler as Designer
Designer.plan = lambda self, seen: self.schedule(seen)
Gains.blend = property(lambda self: self.perceptual)
