"""This package holds what all the others use: errors, files, devices, threads, progress and tensors.

Nothing here knows of filters or video.
"""
