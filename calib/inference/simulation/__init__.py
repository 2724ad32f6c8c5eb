"""The same model where f is a slow simulation, watched by sensors, and θ has a proper prior.

The simulation gives its Jacobian from its own equations. It may jump, and it may have thousands of
parameters. So the solvers differ from those for a pipe, while the terms and the likelihood do not.
`model` holds the declarations, `search` and `step` find the estimate, `variances` maximises the
restricted likelihood, and `intervals` gives the intervals.
"""
