"""Run a command on a grid, block by block."""
