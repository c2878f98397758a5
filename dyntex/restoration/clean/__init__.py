"""From an observation as it arrives to one that the estimator can trust: repaired, and in the model's light."""
