"""Tables in and out: a pandas DataFrame or a CSV file. Values are checked, and computed in float64."""

from jaxpost.labelled._hindcast import Hindcast, hindcast
from jaxpost.labelled._table import InputError

__all__ = ["Hindcast", "InputError", "hindcast"]
