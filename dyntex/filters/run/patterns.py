"""TRANSITIONAL."""
# ruff: noqa
from ..patterns import Capacity as Capacity
from ..patterns import Group as Group
from ..patterns import is_clean as is_clean
from ..patterns import seen_elements as seen_elements
from ..patterns import whole_steps as whole_steps
from ..patterns import groups as groups
from ..patterns import lone_groups as lone_groups
