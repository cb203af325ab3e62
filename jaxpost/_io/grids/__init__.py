"""Read and write Datasets: their roles, their dimensions and their blocks of cells."""
