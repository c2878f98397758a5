"""`python -m dyntex` runs the command line."""

from .cli import main

main()
