"""Files to checked data and back: tables, grids and model files. It holds no statistics."""
