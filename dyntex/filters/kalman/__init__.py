"""The Kalman filter's covariance recursion, its smoother and its likelihood."""
