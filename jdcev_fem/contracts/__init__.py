"""What is priced: bonds, options and claims, and the case that joins one to a model.

A `Bond` holds the keys of a term sheet. `schedule.py` turns them into payments in model time (years
from today), `exercise.py` does the same for calls, puts and conversion, and `timeline.py` joins the
two for a solver that steps backward in time. Solvers therefore never see a day count or a calendar.
Nothing here needs DOLFINx.
"""
