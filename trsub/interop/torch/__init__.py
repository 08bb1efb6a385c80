"""The parts of the optimizer in :mod:`trsub.torch`."""
