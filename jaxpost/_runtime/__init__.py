"""How work is run: chunks, threads, devices, compilation, progress and safe writes."""
