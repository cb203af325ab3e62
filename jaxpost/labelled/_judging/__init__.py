"""Scorecards: forecasts of any form, scored on the same cases, by threshold and by group."""
