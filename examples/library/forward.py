"""A forward solution, and a Taylor test of its Jacobian.

The voltages U(κ) solve the paper's (2.5). If J is their derivative (2.12), then the remainder
|U(hκ) − U(0) − hJκ| falls as h², so halving h divides it by four.
"""

import numpy as np

import eit_oed

model = eit_oed.Model({"electrodes": {"count": 8}, "mesh": {"resolution": "coarse"}})
print(model)

distance = np.linalg.norm(model.brain_nodes - [0.03, -0.03, 0.04], axis=1)
change = 0.05 * np.exp(-((distance / 0.02) ** 2))  # S/m
healthy, slope = model.voltages(), model.jacobian() @ change

steps = [1, 1 / 2, 1 / 4]
remainders = [np.linalg.norm(model.voltages(h * change) - healthy - h * slope) for h in steps]
orders = np.log2(np.divide(remainders[:-1], remainders[1:]))
print(f"The remainder falls with the order {orders.min():.2f}.")
