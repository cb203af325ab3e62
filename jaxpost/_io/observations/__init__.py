"""Obs that are kept apart from the forecasts: read them, and join them by place and valid time."""
