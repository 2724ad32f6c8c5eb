"""The statistics of one nonlinear mixed-effects model. Nothing here knows of pipes, files or flags.

    y = f(x; θ) + Σₖ Zₖ·bₖ + e,     bₖ ~ N(0, σₖ²·I),     e ~ N(0, R)

docs/statistical-model.md states the model with its references. The modules follow the steps:

1. A caller declares f and θ as a `problem`, and the errors as `terms`.
2. `solver` finds θ by weighted least squares.
3. Near that estimate the model is linear, and `likelihood` gives its restricted likelihood. Every
   variance comes from it: by `averaging` over the variance functions and the offsets, and by
   maximising it for `repeats`, series, `autocorrelation` and a smoothing penalty. The caller
   reweights the rows and returns to step 2, until nothing changes.
4. `covariance` adds up what each term does to θ.
5. `analysis` turns that into intervals, by `profile`, `draws` or `bayes`. It asks `identify` which
   parameters the rows leave undetermined. `diagnostics` tests the residuals.

`simulation` holds the solvers for a slow f with thousands of parameters. Elsewhere, arrays have a
leading axis for a batch of like problems (see `arrays`), and a single problem is a batch of one.
"""
