"""Two simulators of individuals and events, with three channels at uneven times.

Each takes theta in [-1, 1]³ and returns `(N, 60, 4)`, where the first channel is the time.
"""

import numpy as np

NUM_RECORDS = 60


def households(theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """An epidemic among 600 people in homes of four, who stay in as known cases rise.

    Theta sets the spread outside the home, the spread inside it, and how strongly people react.
    Surveys on random days give the ill, the homes with a case, and the newly tested.
    """
    outside, inside, fear = np.exp(theta.T * [[0.5], [0.9], [1.2]] + [[-1], [-1.8], [2.5]])
    state = np.zeros((len(theta), 150, 4), np.int8)  # 0 is susceptible, 1 ill and 2 recovered.
    state[:, :6, 0], known, days = 1, np.zeros(len(theta)), []
    for _ in range(2 * NUM_RECORDS):
        ill = (state == 1).sum(2, keepdims=True)
        mixing = outside * np.exp(-fear * known / 60) * ill.mean((1, 2)) / 4
        force = mixing[:, None, None] + inside[:, None, None] * ill + 2e-4
        chance = np.choose(state, [1 - np.exp(-force), 0.2, 0.02])
        state = np.where(rng.random(state.shape) < chance, (state + 1) % 3, state)
        tested = rng.binomial(ill.sum((1, 2)), 0.1)
        known = 0.85 * known + 0.15 * tested * 3
        days.append(np.c_[ill.sum((1, 2)), (ill > 0).sum((1, 2)), tested])
    surveys = np.sort(rng.random((len(theta), len(days))).argsort(1)[:, :NUM_RECORDS], 1)
    seen = np.take_along_axis(np.stack(days, 1), surveys[..., None], 1)
    return np.dstack([surveys, seen]).astype(float)


def order_book(theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Orders queue at the best bid and ask, and the price moves when a queue runs out.

    Theta sets how much trades excite more trades, how much traders follow the trend, and how
    fast orders are cancelled. Every tenth event records the price and the two queues.
    """
    excitement, herding, cancelling = (
        0.45 + 0.4 * theta[:, 0],
        1.5 * theta[:, 1],
        0.06 * 2 ** theta[:, 2],
    )
    rows, queues = np.arange(len(theta)), np.full((len(theta), 2), 5)
    time, price, trend, heat = np.zeros((4, len(theta)))
    records = []
    for event in range(10 * NUM_RECORDS):
        buying = 1 / (1 + np.exp(-herding * trend))
        trades = (0.5 + heat)[:, None] * np.c_[1 - buying, buying]
        rates = np.hstack([np.full((len(theta), 2), 0.7), trades, cancelling[:, None] * queues])
        wait = rng.exponential(1 / rates.sum(1))
        kind, side = np.divmod((np.log(rates) + rng.gumbel(size=rates.shape)).argmax(1), 2)
        time, heat = time + wait, heat * np.exp(-wait) + excitement * (kind == 1)
        queues[rows, side] += np.where(kind == 0, 1, -1)
        move = (queues[rows, side] == 0) * (2 * side - 1)
        queues[rows, side] += np.abs(move) * rng.integers(2, 7, len(theta))
        price, trend = price + move, 0.98 * trend + move
        if event % 10 == 9:
            records.append(np.c_[time, price, queues])
    return np.stack(records, 1)


AGENTS = {simulator.__name__: simulator for simulator in (households, order_book)}
