"""What is priced: bonds, options and claims, and the case that joins one to a model.

A `Bond` holds the keys of a term sheet. `schedule.py` turns them into payments in model time,
`exercise.py` does so for the rights, and `timeline.py` joins the two for a backward sweep. No
convention gets past those three, and nothing here needs DOLFINx.
"""
