"""Simulated archives whose true forecast distribution is known."""

from jaxpost.synthetic._leads import Leads, leads
from jaxpost.synthetic._rain import Rain, rain
from jaxpost.synthetic._stations import Stations, stations
from jaxpost.synthetic._storms import Storms, storms

__all__ = ["Leads", "Rain", "Stations", "Storms", "leads", "rain", "stations", "storms"]
