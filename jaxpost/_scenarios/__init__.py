"""Put each row's calibrated members in an order, so that one member is one scenario across a run.

Only an order comes of this, so there is nothing to differentiate. It is planned on the host, in NumPy,
where it needs no compilation. `multivariate` and `copula` are the differentiable models of dependence.
Every command imports this folder, so SciPy's parts and the other methods load only when they are used.
"""
