"""The ways of filtering a batch. All of them give the same result, and `choice.py` says which one a job takes.

    scheduled.py    Design each pattern of gaps on the CPU, and apply its gains. It takes every job.
    kernel.py       Run the Kalman filter or smoother of a small system in the C kernel of `compiled.py`.
    tables.py       Run the Kalman filter for sequences with gaps of their own, from tables that all of them share.
    batched.py      Design and run on a GPU, with one covariance for each sequence.

The last three check their own precision, and decline the sequences on which they lose too much.
"""
