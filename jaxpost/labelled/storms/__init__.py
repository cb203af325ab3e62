"""The `storms` commands, on DataFrames and Datasets."""

__all__: list[str] = []
