"""What the tests of the torch optimizer have in common."""

import numpy as np
import torch

START = [-1.2, 1.0, 0.4, -0.3, 0.8, 1.5]


def leaf(values=START, dtype=torch.float64):
    return torch.tensor(values, dtype=dtype, requires_grad=True)


def train(optimizer, loss, steps=1):
    """Return the losses that the closure gave."""
    seen = []

    def closure():
        optimizer.zero_grad()
        value = loss()
        value.backward()
        seen.append(value.item())
        return value

    for _ in range(steps):
        optimizer.step(closure)
    return seen


def assert_near(x, expected, atol=1e-7):
    np.testing.assert_allclose(x.detach().numpy(), expected, atol=atol, rtol=0)
