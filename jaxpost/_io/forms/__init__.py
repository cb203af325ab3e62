"""The forms that a forecast may have when it is only scored."""
