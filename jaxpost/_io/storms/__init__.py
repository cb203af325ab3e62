"""Tables and grids of storms, which have pixels in place of times and stations."""
