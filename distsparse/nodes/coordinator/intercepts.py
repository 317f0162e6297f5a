"""Under --sensor-intercepts: each sensor's intercept for given coefficients, from the means that it last sent."""

import numpy as np

from distsparse.base.arrays import Values
from distsparse.nodes.messages import Means


class Intercepts:
    def __init__(self) -> None:
        self.means: dict[str, Means] = {}

    def by_sensor(self, values: Values) -> dict[str, complex]:
        """Return each sensor's intercept. ``values`` are the coefficients, and then an intercept that is not used."""
        vectors = {name: means.values.unchecked() for name, means in self.means.items()}
        return {name: (mean[-1] - mean[:-1] @ values[:-1]).item() for name, mean in vectors.items()}

    def completed(self, values: Values, names: list[str]) -> Values:
        """Give ``values`` the mean of these sensors' intercepts, by the weight of their rows, if any is known."""
        own = {name: value for name, value in self.by_sensor(values).items() if name in names}
        if not own:
            return values
        weights = [self.means[name].weight for name in own]
        return np.append(values[:-1], np.average(list(own.values()), weights=weights if any(weights) else None))
