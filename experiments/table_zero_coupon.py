"""The paper's default-free zero-coupon bonds, beside Vasicek's closed form.

Run it alone or under mpirun, with --quick for a coarser run.
"""

import sys

from mpi4py import MPI

import jdcev_fem as jd

# Without a stock there is no default, and u1 at each coupon date is a zero-coupon bond's price.
case = jd.load_case("ubs").replace({"stock": None, "bond.maturity": 10})
result = jd.price(case, "paper", mesh=64, steps_per_year=4 if "--quick" in sys.argv else 360)
exact = jd.price(case, "closed-form").u1
if MPI.COMM_WORLD.rank == 0:
    print("Years      Ours     Exact")
    for row in zip(result.maturities, result.u1, exact, strict=True):
        print("{:5g}  {:.6f}  {:.6f}".format(*row))
