from ..distance import exact_distances as exact_distances  # TRANSITIONAL
