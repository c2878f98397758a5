"""The stages that sample the detail which the minimum mean square error (MMSE) estimate lacks.

This is exemplar-based texture synthesis. The exemplars are real residuals from training, the truth less its MMSE
estimate. They are chosen by patch matching, and scaled to a variance that a small network predicts.
"""
