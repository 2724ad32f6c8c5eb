"""The entry point of `python -m calib`, which runs the command line."""

from calib.cli import main

main()
