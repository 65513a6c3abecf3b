"""Any container as one checked `Record` of rows in time order, and that as a search takes it.

`reading.read` is the one way in. `loading.load` lays a record out for the host's calls, and
`placing` for those that may be traced.
"""
