"""The tempered particle filter on a model that no Kalman filter can follow.

The growth model of Gordon, Salmond and Smith (1993), here with heavy-tailed shocks. Only the square of
the state is measured, so its sign is often in doubt and the filtered distribution has two modes:

    x[t] = x[t-1] / 2 + 25 x[t-1] / (1 + x[t-1]²) + 8 cos(1.2 t) + shock      shock ~ 2 × Student's t(4)
    y[t] = x[t]² / 20 + noise                                                 noise ~ N(0, 0.1)
"""

import numpy as np
from scipy import stats

import offline
import streamfilter as sf

SHOCKS = stats.t(4, scale=2)
NOISE_VAR = 0.1


def transition(states, shocks, period):
    return states / 2 + 25 * states / (1 + states**2) + 8 * np.cos(1.2 * period) + shocks


def measurement(states, period):
    return states**2 / 20


MODEL = offline.NonlinearModel(
    transition, measurement, shocks=SHOCKS, obs_cov=NOISE_VAR, initial=sf.State([0.0], [[5.0]]), timed=True
)


def simulate(periods, seed=0):
    """The true states and their readings."""
    rng, states = np.random.default_rng(seed), [0.0]
    for period in range(periods):
        states.append(transition(states[-1], SHOCKS.rvs(random_state=rng), period))
    truth = np.array(states[1:])
    return truth, measurement(truth, None) + np.sqrt(NOISE_VAR) * rng.standard_normal(periods)


def main():
    truth, y = simulate(50)
    print("filter      log-likelihood over 10 seeds   stages")
    for name, options in (("bootstrap", {"schedule": [1]}), ("tempered", {"mh_steps": 2})):
        runs = [offline.tempered_particle_filter(MODEL, y, 500, seed=seed, **options) for seed in range(10)]
        logliks = [run.loglik.sum() for run in runs]
        print(f"{name:<10}  {np.mean(logliks):9.1f} ± {np.std(logliks):<16.1f} {runs[0].stages.mean():6.1f}")

    print("\nOne reading at a time:\nperiod   true x   P(x > 0)")
    state = None
    for period in range(6):
        state = offline.tempered_particle_filter(MODEL, y[period], 2000, seed=0, state=state).state
        print(f"{period:6} {truth[period]:8.2f} {np.mean(state.values > 0):10.2f}")


if __name__ == "__main__":
    main()
