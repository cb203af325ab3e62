"""Simulated archives whose true forecast distribution is known."""

from jaxpost.synthetic._leads import Leads, leads
from jaxpost.synthetic._stations import Stations, stations

__all__ = ["Leads", "Stations", "leads", "stations"]
