"""Names for the array types in signatures."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

Times = Any
"""A time in years, or an array of times. A function of it returns a result of the same shape."""
