"""Several files as one table or one Dataset."""
