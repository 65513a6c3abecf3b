"""Watching a stream: the adaptive test on its latest scores, at every scale, row by row.

`scores` turns rows into a model's scores, `noise` gives those unit variance by the noise layer's
law, `windows` sums and tests them, `state` learns each regime, and `stream` raises the alerts.
"""
