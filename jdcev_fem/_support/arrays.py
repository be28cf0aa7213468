"""Names for the array types in signatures."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

Times = Any
"""A time in years or an array of them; the result of a function of it has the same shape."""
