"""Inference for a nonlinear mixed-effects model, independent of pipes, files and options.

    y = f(x; θ) + Σₖ Zₖ·bₖ + e,     bₖ ~ N(0, σₖ²·I),     e ~ N(0, R)

docs/statistical-model.md states the model with its references. The modules follow the steps:

1. A caller declares f and θ as a `problem`, and the errors as `terms`.
2. `solver` finds θ by weighted least squares.
3. Near that estimate the model is linear, and `likelihood` gives its restricted likelihood. Every
   variance comes from that likelihood. `averaging` averages over the variance functions and the
   offsets, and the likelihood is maximised for `repeats`, series, `autocorrelation` and a smoothing
   penalty. The caller reweights the rows and returns to step 2, until nothing changes.
4. `covariance` adds up each term's contribution to the covariance of θ.
5. `analysis` turns that covariance into intervals, by `profile`, `draws` or `bayes`. It asks
   `identify` which parameters the rows leave undetermined. `diagnostics` tests the residuals.

`simulation` has the solvers for a slow f with thousands of parameters.

The docstrings give the shape of an array by the names of its axes:

- "batch" runs over problems of the same shape that are solved together (see `arrays`). Outside
  `simulation`, a single problem is a batch of one, unless a shape shows that the axis is dropped.
- "rows" runs over the observations y, and "unknowns" over the elements of θ.
- "..." stands for any leading axes, which broadcast.

A residual or a Jacobian is "weighted" if each row is multiplied by the square root of its weight.
The "cost" is the sum of the squared weighted residuals, plus the penalty of any prior. In names,
"dof" stands for degrees of freedom, and "sd" for a standard deviation.
"""
