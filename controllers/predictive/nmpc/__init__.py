"""`nmpc`: nonlinear MPC on the nominal SPMe.

Read the modules in this order:

1. `model`: the SPMe with unknown parameters θ, sensor errors, and a learned correction.
2. `identification`: the fit of that correction, and of the prior on θ, to the offline data.
3. `prior`: a wide prior, with the degradation modes, for a cell that is not like the lab's.
4. `estimator`: the estimate of θ during a charge.
5. `predictor`: the constraints of a plan, for the reference governor.
6. `problem`: the cost of a plan, where there is a heater or a deadline.
7. `controller`: the loop around them.
"""
