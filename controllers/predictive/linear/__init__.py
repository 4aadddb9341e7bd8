"""Hankel matrices, regression and the QP, and the MPC that is built on them."""
