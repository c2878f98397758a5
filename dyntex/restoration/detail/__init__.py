"""Sampled detail: real residuals from training, laid over the least-error picture."""
