"""The native sampler: NUTS and the moves on structure, compiled, on a model that has been lowered to a tape."""

import math
from collections.abc import Callable, Iterator

import numpy as np
import torch

from torchprox.inference.density.target import Target
from torchprox.inference.draws import Draws
from torchprox.inference.samplers import adaptation
from torchprox.inference.samplers.dual_averaging import Averaging, restarted
from torchprox.inference.samplers.moves.chain_kernel import Entries
from torchprox.inference.samplers.moves.nodes.sites import Nodes
from torchprox.inference.samplers.moves.structure import Moves, site_results
from torchprox.inference.samplers.native.curvature import Curvature
from torchprox.inference.samplers.native.iteration_kernel import STATISTICS, Effort, Settings, advance
from torchprox.inference.samplers.native.start import descended, first_step, loosened
from torchprox.inference.samplers.native.state import State
from torchprox.inference.samplers.protocol import Plan, Sampler
from torchprox.inference.seeds import generators
from torchprox.inference.tracing.native import Lowered, NativeForm
from torchprox.inference.tracing.proof import probes
from torchprox.inference.tracing.recording import Untraceable
from torchprox.solvers.events import report_failure
from torchprox.solvers.tape.machine import FAILURES

_FIRST_WINDOW, _RECENT_POINTS = 15, 32
_SHORTEST_TO_SETTLE = 200  # iterations of warm-up, after a start with too many pieces
# A block takes about this long, or long enough that checking it against the model costs little.
_BLOCK_SECONDS, _SECONDS_AN_OPERATION = 0.2, 3e-4
_FEWEST_BLOCKS, _SHORTEST_BLOCK = 4, 20
_TYPES = {"diverging": torch.bool, "saturated": torch.bool, "n_steps": torch.long, "step_size": torch.float64}
# Where trajectories cross the kinks of a map, the error in the energy falls only as fast as the step, so long steps
# pay. A smooth model can afford the short ones that keep it from diverging.
_ACCEPT_WITH_KINKS, _ACCEPT_WITH_PARTS, _ACCEPT_SMOOTH = 0.65, 0.8, 0.9
# A chain leaves a face only with fresh momentum, so there trajectories stop at this share of the way to their U-turn.
_LENGTH_ON_FACES = 0.5
_STEADYING, _STEADIEST = 0.6, 0.2  # shares of the step


class Native(Sampler[State]):
    name = "native"
    state_type = State
    options = ("target_accept", "max_tree_depth", "compile")
    budget = 600.0
    least_seconds = 1.0
    target_accept: float | None = None
    max_tree_depth = 10

    def prepare(self, target: Target, plan: Plan) -> None:
        super().prepare(target, plan)
        if not target.centre.is_cpu:
            raise Untraceable(f"runs on {target.centre.device}")
        points = probes(target)
        try:
            lowered = Lowered(target, points, site_results)
        except Untraceable:  # what the moves ask of an operator may be less plain than its map
            lowered = Lowered(target, points)
        moves = Moves(lowered)
        self.form, self.structure = NativeForm(lowered, moves.programs), moves.structure
        self.entries = Entries(*(self.form.machine.programs[name].entry for name in Entries._fields))
        self.detaches = not self.form.machine.call_outs
        self._operations = len(lowered.recordings["terms"].operations)
        self._curvature = Curvature(self.form.machine, self.structure, target.spread.double().numpy())
        self._window_ends = adaptation.window_ends(plan.warmup, _FIRST_WINDOW)
        others = moves.without_parts
        self._has_kinks, self._smooth = bool(others), np.setdiff1d(self.structure.free, moves.kinked)
        self._kinked = [target.layout[f"{name}_beta"].span for name in others if f"{name}_beta" in target.layout]
        self._accept = _ACCEPT_WITH_KINKS if others else _ACCEPT_WITH_PARTS if moves.parted else _ACCEPT_SMOOTH
        length = _LENGTH_ON_FACES if any(prox.is_polyhedral for prox in others.values()) else 0.0
        flips = min(max(len(self.structure.part_kinds) // 4, 4), 16)
        self.effort = Effort(flips=flips, swaps=3, refreshes=1, shifts=1 if length else 2, length=length)
        has_faces = len(self.structure.face_entries) > 0
        self._loosens = has_faces and plan.warmup >= _SHORTEST_TO_SETTLE and not any(plan.init)
        self._nodes = [each for each in moves.nodes if each.are_apart(self.form)]
        self._node_ends = np.cumsum([len(each.coordinates) for each in self._nodes])[:-1]
        if self._nodes:
            self.effort = self.effort._replace(sweeps=1, length=max(each.length for each in self._nodes))

    def start(self, chains: range) -> State:
        z, spread, structure = self._starting_point(chains.start), self.target.spread.double().numpy(), self.structure
        # A steep coordinate starts with a scale below its prior's, so that it does not set the step for all.
        scale = spread / np.sqrt(1 + np.abs(self.form.machine("gradient", z)[1:] * spread))
        step, kinds = first_step(self.form.machine, z, scale), structure.part_kinds.max(initial=-1) + 1
        state = State(
            z=z,
            step_size=step,
            averaging=Averaging(*restarted(step)),
            cost=100 * self.form.machine.programs["gradient"].cost,
            reach=64.0,
            window_size=0,
            window=np.zeros((2, 2, len(z))),
            times_on=np.zeros(len(structure.part_kinds)),
            recent=np.tile(z, (_RECENT_POINTS, 1)),
            scale=scale,
            coupled=np.zeros(0, np.int64),
            coupling=np.zeros((0, 0)),
            anchors=np.zeros(0),
            grids=np.concatenate([np.zeros((2, 0, 2)), *(each.first_grids(self.target) for each in self._nodes)], 1),
            batch=np.array([len(each.coordinates) for each in self._nodes], float),
            precision=scale[structure.entries] ** -2,
            base_precision=spread[structure.entries] ** -2,
            width=spread[structure.entries],
            tails=np.ones(len(structure.part_kinds)),
            shear=np.zeros((0, len(structure.entries))),
            references=np.zeros((0, len(z))),
            offsets=np.zeros(kinds),
            strides=np.full((len(structure.shift_ends) - 1, 2), 0.1),
        )
        return self._curvature.with_precision(state, z[None], thorough=False)

    def _starting_point(self, chain: int) -> np.ndarray:
        target, init, machine = self.target, self.plan.init[chain], self.form.machine
        z = target.start(init).double().numpy()
        if self._loosens:
            z = loosened(machine, self.structure, z)
        units = (target.spread * target.open_betas(init)).double()
        return descended(machine, z, units, min(self.plan.warmup, 150)).copy()

    def cost(self, state: State) -> float:
        return 1e-9 * state.cost

    def steadied(self, state: State, draws: Draws) -> State | None:
        """A shorter step, while it is longer than a smooth model's. Past that, what diverges is the model's doing."""
        step, is_long = _STEADYING * state.step_size, draws["stats/acceptance_rate"].mean() < _ACCEPT_SMOOTH
        may_shorten = is_long and not self.target_accept and step > _STEADIEST * math.exp(state.averaging.log_step)
        if not (may_shorten and draws["stats/diverging"].any()):
            return None
        return state._replace(step_size=step, reach=state.reach / _STEADYING)

    def block_from(self, state: State, iteration: int) -> int:
        plan, seconds = self.plan, max(_BLOCK_SECONDS, _SECONDS_AN_OPERATION * self._operations)
        ends = [end + 1 - iteration for end in (*self._window_ends, plan.warmup - 1) if end >= iteration]
        most = ends[0] if ends else max(plan.draws * plan.thin / _FEWEST_BLOCKS, _SHORTEST_BLOCK)
        return math.ceil(min(seconds / self.cost(state), most))

    def advance(self, state: State, iterations: range) -> tuple[State, Draws]:
        return self.detached(state, iterations)()()

    def detached(self, state: State, iterations: range) -> Callable[[], Callable[[], tuple[State, Draws]]]:
        plan, (rng,) = self.plan, generators(1)
        accept = float(self.target_accept or self._accept)
        settings = Settings(plan.warmup, plan.thin, accept, self.max_tree_depth, self.effort)

        def work() -> Callable[[], tuple[State, Draws]]:
            reached, positions, statistics, failures = self._run(rng, state, settings, iterations)
            draws = self.form.draws(positions) if self.form.records and len(positions) else None

            def finish() -> tuple[State, Draws]:
                if failures:
                    report_failure(failures, "A solver did not converge.")
                self.form.check(torch.from_numpy(positions[-1] if len(positions) else reached.z))
                if not len(positions):
                    return reached, {}
                found = (draws or self.form.draws(positions)) | self._named(statistics)
                return reached, {key: value[None] for key, value in found.items()}

            return finish

        return work

    def _run(
        self, rng: np.random.Generator, state: State, settings: Settings, block: range
    ) -> tuple[State, np.ndarray, np.ndarray, int]:
        """The state after a block, the positions and the statistics that are kept, and the count of failed solves."""
        before, after = (max(each - settings.warmup, 0) // settings.thin for each in (block.start, block.stop))
        rows = np.empty((after - before, len(state.z))), np.empty((after - before, len(STATISTICS)))
        state = State._make(each.copy() if isinstance(each, np.ndarray) else each for each in state)
        moving = state
        if self._loosens and block.start <= self._window_ends[1] < settings.warmup:  # λ waits for the rest to settle
            moving = state._replace(scale=state.scale.copy(), anchors=state.anchors[:0])
            moving.scale[self.structure.shifted] = 0
            settings = settings._replace(effort=settings.effort._replace(shifts=0))
        gain, sweeps = 6 / math.sqrt(block.stop + 20) if block.start < settings.warmup else 0.0, []
        for nodes, grids, batch in self._with_grids(state) if settings.effort.sweeps else ():
            sweeps.append(nodes.sweep(self.form.machine, state.z, grids, batch, gain, rng))
        with self.form.machine.workspace() as w:
            further = np.array([sweep.instruction for sweep in sweeps], np.int64).reshape(-1, 2)
            model = w, self.form.machine.code, self.entries, self.structure, further
            numbers, failures = advance(rng, moving, *model, settings, block.start, block.stop, *rows), int(w[FAILURES])
        state.batch[: len(sweeps)] = [sweep.batch for sweep in sweeps]
        state = State(state.z, *numbers, *state[1 + len(numbers) :])
        return (
            self._after_window(state, block.stop - 1) if block.stop - 1 in self._window_ends else state,
            *rows,
            failures,
        )

    def _with_grids(self, state: State) -> Iterator[tuple[Nodes, np.ndarray, float]]:
        return zip(self._nodes, np.split(state.grids, self._node_ends, 1), state.batch, strict=False)

    def _after_window(self, state: State, iteration: int) -> State:
        """A new metric, with a step that goes about as far as before."""
        old, curvature = state, self._curvature
        points = state.recent[1 : state.window_size + 1]  # the first row is filled last
        scale = adaptation.window_scale(torch.from_numpy(state.window), torch.from_numpy(state.scale)).numpy()
        if grids := [nodes.fitted_grids(self.form.machine, old, points) for nodes, old, _ in self._with_grids(state)]:
            state = state._replace(grids=np.concatenate(grids, 1))
        state = curvature.with_shear(state._replace(scale=scale), points)
        state = curvature.with_precision(state, points[:8], thorough=iteration == self._window_ends[-1])
        if self._has_kinks:
            widths = np.sqrt(state.window[1, 0] / state.window_size)
            state = state._replace(anchors=(state.window[0, 0] + widths / 2)[self.structure.logs])
            state = curvature.with_room_for_kinks(state, points[:8], widths, self._kinked)
        state = curvature.with_coupling(state, points, self._smooth)
        is_diagonal = len(self.structure.free) == len(scale) and not len(old.coupled)
        growth = math.sqrt(np.mean((state.scale / old.scale) ** 2)) if is_diagonal else 1.0
        step = math.exp(state.averaging.log_step) / growth
        return state._replace(
            step_size=step,
            averaging=Averaging(*restarted(step)),
            window_size=0,
            window=np.zeros_like(state.window),
            times_on=np.zeros_like(state.times_on),
        )

    def _named(self, statistics: np.ndarray) -> Draws:
        columns = zip(STATISTICS, torch.from_numpy(statistics).T, strict=True)
        return {f"stats/{name}": column.to(_TYPES.get(name, self.target.centre.dtype)) for name, column in columns}
