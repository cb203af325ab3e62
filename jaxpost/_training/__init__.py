"""How every network is trained: a driver on the host, round a pure step."""
