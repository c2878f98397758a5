"""The parts of `restore` that surround the restoration itself.

A source (`file_source.py` or `pipe_source.py`) yields one `ReceivedFrame` for each frame of the output. `restoring.py`
turns those into full-size frames. `writing.py` counts them in the record (`record.py`), and hands them to a pipe, a
file or a live recording (`outputs.py`).
"""
