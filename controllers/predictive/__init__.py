"""Controllers that plan with a predictor, after Zhang et al., "Data-Enabled Predictive Control for Fast
Charging of Lithium-Ion Batteries with Constraint Handling".
"""
