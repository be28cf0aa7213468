"""What a contract's payments and exercise rights ask of a mesh solver.

`features` and `claim_kinks` say where the value is not smooth, `moving_mesh` keeps the kink of a
forced conversion on a mesh line, and `offers` turns the open choices into obstacles.
"""
