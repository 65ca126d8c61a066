"""The native sampler's metric, from differences of gradients at a few points that the chain has visited.

A part's entries are measured in θ, so that a part that is off gets the curvature that it would meet on switching on.
"""

import numpy as np

from torchprox.inference.samplers.moves.chain_kernel import MOST_PARTNERS, Structure
from torchprox.inference.samplers.native.state import State
from torchprox.inference.tracing.lowering.assembly import Machine

# Nominal nanoseconds for one estimate. Beyond that, fewer points are used, and then fewer entries.
_BUDGET, _MOST = 1e7, 3e8
_NUMBERS_A_BATCH = 1_000_000
# With parts, the mass matrix is factorised for every trajectory.
_MOST_COUPLED, _MOST_COUPLED_WITH_PARTS = 400, 64
# An entry that crosses its threshold stops short while those coupled to it go on, so it must seldom do that.
_SURELY_ON, _MOSTLY_ON = 0.95, 0.7
_MOST_DISAGREEMENT = 10.0
_WORTH_PARTNERS = 0.45  # a correlation
_WORTH_A_SHEAR = 0.25  # the share of an entry's curvature that it must remove


class Curvature:
    def __init__(self, machine: Machine, structure: Structure, spread: np.ndarray) -> None:
        self._machine, self._structure, self._spread = machine, structure, spread
        self._sizes, self._cost = np.diff(structure.part_ends), machine.programs["gradient"].cost + 10 * len(spread)

    def _norms(self, z: np.ndarray) -> np.ndarray:
        """The norm of each entry's part."""
        squares = np.add.reduceat(z[..., self._structure.entries] ** 2, self._structure.part_ends[:-1], -1)
        return np.sqrt(squares).repeat(self._sizes, -1)

    def _limits(self, z: np.ndarray) -> np.ndarray:
        return self._machine("limits", z)[: len(self._sizes)].repeat(self._sizes)

    def _of_likelihood(self, z: np.ndarray, chosen: np.ndarray, steps: np.ndarray, shear: np.ndarray) -> np.ndarray:
        """The Hessian of the potential in the θ of these entries, along the shear."""
        entries, limits, rows = self._structure.entries, self._limits(z), np.tile(z, (len(chosen) + 1, 1))
        rows[:, entries] *= np.fmax(1 - limits / self._norms(z), 0)
        rows[np.arange(len(chosen)), entries[chosen]] += steps[chosen]
        rows[:-1, self._structure.free[: len(shear)]] += (shear * steps)[:, chosen].T
        norms = self._norms(rows)
        rows[:, entries] = np.where(norms > 0, rows[:, entries] * (1 + limits / norms), z[entries])
        found = self._machine("pulls", rows)[:, 1:]
        pulls = found[:, chosen] + found[:, len(entries) :][:, : len(shear)] @ shear[:, chosen]
        return (pulls[:-1] - pulls[-1]) / steps[chosen, None]

    def _hessian(self, z: np.ndarray, directions: np.ndarray, steps: np.ndarray) -> np.ndarray:
        gradients = self._machine("gradient", np.vstack([z + steps[:, None] * directions, z]))[:, 1:]
        found = (gradients[:-1] - gradients[-1]) @ directions.T / steps[:, None]
        # A step across a kink spoils its row, and not its column.
        return np.where(abs(found) < abs(found.T), found, found.T)

    def _of_base(self, z: np.ndarray, units: np.ndarray) -> np.ndarray:
        """The base's curvature just past the threshold, or where it has none, as a Laplace one, its squared slope."""
        entries = self._structure.entries
        rows, steps = np.tile(z, (3, 1)), 0.1 * units[entries]
        rows[:, entries] = self._limits(z) / np.sqrt(self._sizes.repeat(self._sizes)) + np.outer([1, 2, 3], steps)
        low, middle, high = self._machine("priors", rows)
        curvature, slope = (2 * middle - low - high) / steps**2, (high - low) / (2 * steps)
        found = np.where(curvature > 0.01 * slope**2, curvature, slope**2)
        return np.where((found > 0) & (found < np.inf), found, self._spread[entries] ** -2)

    def _tails(self, z: np.ndarray) -> np.ndarray:
        starts, limits, rows = self._structure.part_ends[:-1], self._limits(z), np.tile(z, (2, 1))
        rows[:, self._structure.entries] = np.outer([0.7, 0.95], limits / np.sqrt(self._sizes.repeat(self._sizes)))
        inner, outer = np.add.reduceat(self._machine("priors", rows), starts, 1)
        fall = np.fmax(inner - outer - (self._sizes - 1) * np.log(0.95 / 0.7), 1e-3)
        return np.nan_to_num(fall / (0.25 * limits[starts]), nan=1.0, posinf=1.0)

    def _units(self, state: State) -> np.ndarray:
        units = state.scale.copy()
        units[self._structure.entries] = state.precision**-0.5
        return units

    def _few(self, points: np.ndarray, count: int, least: int) -> np.ndarray:
        return points[: max(int(_BUDGET / (self._cost * count)), least)]

    @np.errstate(all="ignore")
    def with_shear(self, state: State, points: np.ndarray) -> State:
        """Regress the free coordinates on each entry's θ, and keep the slopes if they take much of its curvature."""
        free, count = self._structure.free[: self._structure.carried], len(self._structure.entries)
        if not len(free):
            return state
        steps = np.vstack([np.diag(1e-5 * state.scale[free]), np.zeros(len(free))])
        rows = np.repeat(self._few(points, len(free), least=1)[:, None], len(steps), 1)
        rows[..., free] += steps
        pulls = self._machine("pulls", rows)[..., 1:]
        mixed, own = np.split((pulls[:, :-1] - pulls[:, -1:]).mean(0) / steps.diagonal()[:, None], [count], 1)
        # Far from the mode, a scale parameter can make the Hessian indefinite, so the most useful come first.
        worth, chosen = (mixed**2 / state.precision).max(1) / own.diagonal(), list[int]()
        for k in np.argsort(-np.nan_to_num(worth, nan=0.0)):
            block = own[np.ix_([*chosen, k], [*chosen, k])]
            is_usable = np.isfinite(mixed[k]).all() and np.isfinite(block).all() and own[k, k] > 0
            if is_usable and np.linalg.slogdet(block)[0] > 0 and worth[k] > 0.01:
                chosen.append(k)
        shear = np.zeros((len(free), count))
        shear[chosen] = -np.linalg.solve(own[np.ix_(chosen, chosen)], mixed[chosen])
        gain = -(shear * np.nan_to_num(mixed)).sum(0) / state.precision
        if not gain.max() > _WORTH_A_SHEAR:
            return state._replace(shear=shear[:0])
        scale = state.scale.copy()
        scale[free[chosen]] = np.minimum(scale[free[chosen]], 1.5 * own.diagonal()[chosen] ** -0.5)
        return state._replace(shear=shear, scale=scale)

    def with_room_for_kinks(self, state: State, points: np.ndarray, widths: np.ndarray, sites: list[slice]) -> State:
        """Narrow the scales of β that has no parts. What is usually off meets a steep likelihood when it comes on."""
        pulls = np.split(self._machine("leak", points)[:, 1:], 2, 1)[1] * widths
        steepness, scale = np.sqrt(np.mean(pulls**2, 0)), state.scale.copy()
        for site in sites:
            steepness[site] = np.maximum(steepness[site], 1.5 * np.median(steepness[site]))
            scale[site] = np.fmin(scale[site], np.where(widths > 0, widths / np.sqrt(1 + steepness), np.inf)[site])
        return state._replace(scale=scale)

    @np.errstate(all="ignore")
    def with_precision(self, state: State, points: np.ndarray, thorough: bool) -> State:
        """New curvatures for the entries. If they are too many, those that are on and a sample speak for the rest."""
        entries, units = self._structure.entries, self._units(state)
        if not len(entries):
            return state
        count = min(len(entries), max(int((_MOST if thorough else _BUDGET) / self._cost), 16))
        pulls = abs(self._machine("pulls", points[0])[1 : 1 + len(entries)]) * units[entries]
        chosen = np.lexsort((-pulls, -state.times_on.repeat(self._sizes)))[:count]
        batches = np.array_split(chosen, -(-count * len(units) // _NUMBERS_A_BATCH))
        points, steps, diagonals, likeliest = self._few(points, count, least=1), 0.01 * units[entries], [], np.eye(0)
        for batch in filter(len, batches):
            block = np.mean([self._of_likelihood(z, batch, steps, state.shear) for z in points], 0)
            diagonals.append(abs(block.diagonal().copy()))
            likeliest = likeliest if len(likeliest) else block
        found = np.concatenate(diagonals)
        found = np.where(found < np.inf, found, 4 * state.precision[chosen])
        base = self._of_base(points[0], units)
        likelihood = np.median(found / base[chosen]) * base
        likelihood[chosen] = found
        precision = likelihood + base
        references = (points if self._needs_partners(likeliest, chosen, precision) else points[:0]).copy()
        tails = self._tails(points[0])
        return state._replace(precision=precision, base_precision=base, tails=tails, references=references)

    def _needs_partners(self, hessian: np.ndarray, chosen: np.ndarray, precision: np.ndarray) -> bool:
        """Whether an entry that is often on is much like another. The Hessian is that of the first of those chosen."""
        chosen = chosen[: len(hessian)]
        units = (self._sizes.repeat(self._sizes) == 1)[chosen] * precision[chosen] ** -0.5
        return bool((abs(np.triu(hessian * np.outer(units, units), 1)[:MOST_PARTNERS]) > _WORTH_PARTNERS).any())

    @np.errstate(all="ignore")
    def with_coupling(self, state: State, points: np.ndarray, smooth: np.ndarray) -> State:
        """A dense mass matrix for these and the parts that stay on, if the Hessian is steady and repays its cost."""
        structure, plain = self._structure, state._replace(coupled=state.coupled[:0], coupling=np.zeros((0, 0)))
        shares = state.times_on / state.window_size
        is_steady = (shares >= np.where(self._sizes > 1, _MOSTLY_ON, _SURELY_ON)).repeat(self._sizes)
        coupled = np.concatenate([smooth, structure.entries[is_steady]])
        most = _MOST_COUPLED_WITH_PARTS if len(shares) else _MOST_COUPLED
        if not 1 < len(coupled) <= most or len(coupled) * len(state.z) > 10 * _NUMBERS_A_BATCH:
            return plain
        units, points = self._units(state), self._few(points, len(coupled), least=4)
        # A Laplace base has no curvature, but still confines.
        floor = np.concatenate([np.zeros(len(smooth)), state.base_precision[is_steady]])
        directions = (coupled[:, None] == np.arange(len(units))).astype(float)
        directions[len(smooth) :, structure.free[: len(state.shear)]] = state.shear[:, is_steady].T
        hessians = np.stack([self._hessian(z, directions, 1e-5 * units[coupled]) for z in points]) + np.diag(floor / 2)
        coupling = hessians.mean(0)
        roots = np.sqrt(coupling.diagonal())
        if not np.isfinite(correlation := coupling / np.outer(roots, roots)).all():
            return plain
        values, vectors = np.linalg.eigh(correlation)
        price = 1 + 0.1 * len(coupled) ** 2 / self._machine.programs["gradient"].cost
        if not 1e-12 < values[0] < values[-1] / (2 * price) ** 2:
            return plain
        whitening = vectors / np.sqrt(values) / roots[:, None]
        halves = [np.linalg.eigvalsh(whitening.T @ hessians[k::2].mean(0) @ whitening)[0] for k in (0, 1)]
        is_reliable = min(halves) > 2 / (1 + _MOST_DISAGREEMENT)
        return state._replace(coupled=coupled, coupling=coupling) if is_reliable else plain
