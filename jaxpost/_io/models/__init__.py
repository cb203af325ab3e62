"""Model files: a safetensors file of arrays, with the rest as JSON in its header. They hold no code."""
