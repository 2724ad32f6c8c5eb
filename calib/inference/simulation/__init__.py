"""The same model where f is a slow simulation, observed by sensors, and θ has a proper prior.

The simulation computes its Jacobian from its equations. Its predictions may jump, and it may have
thousands of parameters. So the solvers differ from those for a pipe, while the terms and the
likelihood are the same. `model` has the declarations, `search` and `step` find the estimate,
`variances` maximises the restricted likelihood, and `intervals` gives the intervals.

There is always a single problem here, so the arrays have no batch axis.
"""
