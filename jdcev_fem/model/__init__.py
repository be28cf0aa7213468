"""The equation, written once: the stock, the rate, their terms and the divergence form.

`stock` and `rate` hold the parameters, and `equation` states the operator as `Term`s. A user's
terms arrive in an `extension`. `divergence` takes their `total` to the coordinates of a mesh.
"""
