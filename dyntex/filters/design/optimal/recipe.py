from ...optimal.recipe import *  # noqa: F403  # TRANSITIONAL
