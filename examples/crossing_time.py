"""When does a thrown ball land, and how well do we know? Then the same for uncertain throws."""

import numpy as np

import plmm


def ball(t, state, drag):
    _, _, vx, vy = state
    slowing = drag * np.sqrt(vx**2 + vy**2)
    return [vx, vy, -slowing * vx, -9.81 - slowing * vy]


def ground(t, state, drag):
    return state[1]


ground.terminal, ground.direction = True, -1
throw = [0, 2, 20, 15]

for rtol in (1e-3, 1e-6):
    sol = plmm.solve(
        ball, (0, np.inf), throw, args=(0.02,), events=ground, rtol=rtol, noise="coherent", rng=0
    )
    print(
        f"rtol={rtol:g}: lands at t = {sol.t_events[0][0]:.8f} ± {sol.sample_t_events[0].std():.1e}"
    )

throws = np.random.default_rng(0).normal(throw, [0, 0, 0.5, 0.5], size=(1000, 4))
batch = plmm.solve_batch(
    ball, (0, 2), throws, args=[(0.02,)], step=0.05, samples=0, vectorized=True
)
heights = batch.y[:, 1, -1]
print(f"1,000 uncertain throws: the height at t = 2 is {heights.mean():.2f} ± {heights.std():.2f}")
