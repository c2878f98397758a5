"""The stages that make the minimum mean square error (MMSE) estimate of an observed frame.

They estimate the foreground, which is the frame less the background, in RGB at quarter resolution. The last of them
adds the background and the two finer octaves.
"""
