"""The Earth as a ball."""

import numpy as np
from jaxtyping import Float

EARTH_RADIUS_KM = 6371.0088


def earth_centered(degrees: Float[np.ndarray, "rows 2"]) -> Float[np.ndarray, "rows 3"]:
    """Longitudes and latitudes as points in km, whose straight distance is the chord."""
    lon, lat = np.radians(degrees[:, 0] % 360), np.radians(degrees[:, 1])
    unit = np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], 1)
    return EARTH_RADIUS_KM * unit
