"""The parts of one trial step: the bounds, the radius, and the interface of a model."""
