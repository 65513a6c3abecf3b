"""Weights, whitening and the null law of a gain. It knows no model and no search.

`guard` turns a stream of columns into weights, so that wild rows and loud stretches count less.
`law` turns weighted scores into a noise variance and the distribution of a gain under no change.
"""
