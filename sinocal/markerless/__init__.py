"""The object itself as evidence of the geometry.

`views` and `weights` hold the data. `initial` gives an estimate that can stand alone, and it becomes the prior of the
`parameters`. In `refine`, residual models then join in turn, under one `solver` and one `sandwich` covariance.
"""
