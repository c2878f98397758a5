"""The minimum-MSE estimate of a frame that was observed."""
