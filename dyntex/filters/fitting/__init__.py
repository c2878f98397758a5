"""Learning a system from data, by expectation maximisation (Shumway and Stoffer, 1982)."""
