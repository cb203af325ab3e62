"""The `downscale` commands, on DataFrames and Datasets."""

__all__: list[str] = []
