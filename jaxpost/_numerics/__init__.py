"""Mathematics that knows nothing of weather."""
