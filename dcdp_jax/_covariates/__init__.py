"""Effects that hold for the whole series: covariates, and the harmonics of seasons.

They are fitted by least squares given the changes, and the changes are searched for in what they
leave, in turn (Bai and Perron, 2003, section 3.4). All arrays here have time as their last axis.

The code runs on NumPy arrays for `detect`, which then has nothing more to compile, and on JAX
arrays for `segment`. All that differs between the two is in `dual`.
"""
