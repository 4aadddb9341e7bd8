"""`bfc paper`: the experiments of Zhang et al., "Data-Enabled Predictive Control for Fast Charging of
Lithium-Ion Batteries with Constraint Handling", with each claim judged on what comes out here.
"""
