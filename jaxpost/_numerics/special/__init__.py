"""Special functions that can be differentiated in every argument."""
