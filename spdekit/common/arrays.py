"""Short names for the array types in signatures."""

from typing import Any

from numpy.typing import NDArray

Floats = NDArray[Any]
Ints = NDArray[Any]
Bools = NDArray[Any]
Numbers = Floats | float  # an array, or one number that broadcasts against it
