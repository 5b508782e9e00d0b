"""IGA, the information-guided genetic algorithm (Young, Zheng, Yeh and Jang, 2007).

Step numbers are those of docs/methods.md. The first half of ``genes`` holds the population and the second
half its children.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from pyomo_acp.methods.chance import below, other_than, shuffle, uniform
from pyomo_acp.methods.method import EVALUATE, FINISHED, POLISH, Method, Space, Trial, precedes, sort
from pyomo_acp.runtime.jit import helper, kernel, signed
from pyomo_acp.runtime.options import option

_NEXT, _GENERATION, _GUIDED, _GUIDED_GENERATIONS, _SEARCHES_LEFT = range(5)
_REMEMBERED = 1024  # assignments of the integers
_MOST_MOVES = 20  # that may be made to reach a new one


class State(NamedTuple):
    genes: np.ndarray
    objective: np.ndarray
    violations: np.ndarray
    fitness: np.ndarray
    order: np.ndarray  # rows of genes: the population best first, then the children
    parents: np.ndarray
    mean_violations: np.ndarray
    visits: np.ndarray  # by variable and section
    entropy: np.ndarray
    by_entropy: np.ndarray
    unordered: np.ndarray
    distance_weights: np.ndarray
    integers: np.ndarray  # the genes that the local search fixes
    key_weights: np.ndarray  # for each of them
    tried: np.ndarray  # a hash table of the assignments that it has had
    record: np.ndarray  # the violation and the objective of its best point
    counters: np.ndarray
    crossover_rate: float
    mutation_rate: float
    mutation_range: float
    threshold: float
    guided_children: int
    jumps: bool
    normalised: bool
    period: int
    patience: int
    feasible_first: bool
    generations: int


@kernel
def _penalise(state: State, count: int) -> None:
    """The adaptive penalty of Barbosa and Lemonge, over the first ``count`` rows in ``order``."""
    means = state.mean_violations
    for row in range(len(means)):
        means[row] = 0.0
    total = defined = squares = 0.0
    floor = -math.inf  # of an infeasible member's fitness
    for k in range(count):
        member = state.order[k]
        if state.objective[member] < math.inf:
            total, defined = total + state.objective[member], defined + 1.0
            is_feasible = True
            for row in range(len(means)):
                means[row] += state.violations[member, row]
                is_feasible &= state.violations[member, row] == 0.0
            floor = max(floor, state.objective[member]) if state.feasible_first and is_feasible else floor
    for row in range(len(means)):
        means[row] /= defined
        squares += means[row] * means[row]
    mean = total / defined
    for k in range(count):
        member = state.order[k]
        fitness, penalty = state.objective[member], 0.0
        if fitness < math.inf:
            for row in range(len(means)):
                penalty += means[row] * state.violations[member, row]
        if penalty > 0.0:
            fitness = max(fitness, mean, floor) + (abs(mean) if mean else 1.0) * penalty / squares
        state.fitness[member] = fitness if fitness < math.inf else math.inf


@helper
def _sections(state: State, trial: Trial, j: int) -> int:
    return min(trial.levels[j], state.visits.shape[1]) if trial.levels[j] else state.visits.shape[1]


@kernel
def _survey(state: State, trial: Trial) -> float:
    """Step 2: count the population's sections. Returns its mean distance from the best member."""
    size, distance = len(state.parents), 0.0
    for j in range(len(trial.levels)):
        sections, span = _sections(state, trial, j), max(trial.levels[j], 1)
        for k in range(size):
            gene = state.genes[state.order[k], j]
            state.visits[j, min(int(gene * sections / span), sections - 1)] += 1.0
            distance += abs(gene - state.genes[state.order[0], j]) * state.distance_weights[j]
    return distance / size


@kernel
def _rank_by_entropy(state: State, trial: Trial) -> None:
    total = float(len(state.parents) * state.counters[_GENERATION])
    for j in range(len(trial.levels)):
        sections, entropy = _sections(state, trial, j), 0.0
        for section in range(sections):
            if state.visits[j, section]:
                entropy -= state.visits[j, section] / total * math.log(state.visits[j, section] / total)
        state.entropy[j] = entropy / math.log(sections) if state.normalised else entropy
    shuffle(trial.random, state.by_entropy, len(state.by_entropy))
    sort(state.by_entropy, len(state.by_entropy), state.entropy, state.entropy)


@kernel
def _select(state: State, trial: Trial) -> None:
    """Step 3: stochastic universal sampling, with weights that fall from 2 to 0 with rank."""
    size = len(state.parents)
    pointer, reached, rank = uniform(trial.random), 2.0, 0
    for k in range(size):
        while reached <= pointer + k and rank < size - 2:
            rank += 1
            reached += 2.0 * (size - 1 - rank) / (size - 1)
        state.parents[k] = state.order[rank]
    shuffle(trial.random, state.parents, size)


@kernel
def _cross(state: State, trial: Trial) -> None:
    """Step 4: cross the parents in pairs."""
    size, crosses = len(state.parents), False
    for k in range(size):
        if k % 2 == 0:
            crosses = uniform(trial.random) < state.crossover_rate
        child, first, second = state.order[size + k], state.parents[k], state.parents[(k ^ 1) % size]
        for j in range(len(trial.levels)):
            levels, gene, other = trial.levels[j], state.genes[first, j], state.genes[second, j]
            if crosses and gene != other:
                chance = uniform(trial.random)
                if levels == 2 or state.unordered[j]:
                    gene = gene if chance < 0.5 else other
                else:
                    gene = max(other + (1.5 * chance - 0.25) * (gene - other), 0.0)
                    gene = min(np.floor(gene + 0.5), levels - 1.0) if levels else min(gene, 1.0)
            state.genes[child, j] = gene


@helper
def _breeder_step(state: State, trial: Trial, gene: float) -> float:
    step = state.mutation_range * 2.0 ** (-uniform(trial.random) * (4 + below(trial.random, 17)))
    return min(max(gene + (step if uniform(trial.random) < 0.5 else -step), 0.0), 1.0)


@helper
def _in_least_visited(state: State, trial: Trial, j: int) -> float:
    sections, fewest, chosen = _sections(state, trial, j), math.inf, 0
    for section in range(sections):
        visits = state.visits[j, section] + uniform(trial.random)  # ties at random
        if visits < fewest:
            fewest, chosen = visits, section
    gene = (chosen + uniform(trial.random)) / sections
    return np.floor(gene * trial.levels[j]) if trial.levels[j] else gene


@kernel
def _mutate(state: State, trial: Trial, n_guided_genes: int) -> None:
    """Steps 5 and 6: mutate the children, the guided ones in their genes of lowest entropy."""
    size = len(state.parents)
    for k in range(size):
        child, is_guided = state.order[size + k], k >= size - state.counters[_GUIDED]
        for place in range(n_guided_genes if is_guided else len(trial.levels)):
            if uniform(trial.random) >= (0.5 if is_guided else state.mutation_rate):
                continue
            j = state.by_entropy[place]
            levels, gene = trial.levels[j], state.genes[child, j]
            if is_guided and (levels > 0 or state.jumps):
                gene = _in_least_visited(state, trial, j)
            elif levels:
                gene = float(other_than(trial.random, levels, int(gene)))
            else:
                gene = _breeder_step(state, trial, gene)
            state.genes[child, j] = gene


@kernel
def _note_assignment(state: State, member: int) -> bool:
    """Remember the member's integers. Returns whether they are new."""
    key = 0.0
    for k in range(len(state.integers)):
        key += state.key_weights[k] * state.genes[member, state.integers[k]]
    slot = int((key - np.floor(key)) * len(state.tried))
    is_new = state.tried[slot] != key
    state.tried[slot] = key
    return bool(is_new)


@kernel
def _renew_integers(state: State, trial: Trial) -> None:
    """Step 7: move each child to an assignment that has not been solved, which few in a collapsed population have."""
    size = len(state.parents)
    for k in range(size):
        child = state.order[size + k]
        if state.record[0] > 0.0 and k % 2:  # the least violated points may be far from any feasible one
            for j in range(len(trial.levels)):
                gene = uniform(trial.random)
                state.genes[child, j] = np.floor(gene * trial.levels[j]) if trial.levels[j] else gene
        for _ in range(_MOST_MOVES):
            if _note_assignment(state, child):
                break
            j = state.integers[below(trial.random, len(state.integers))]
            levels, gene = trial.levels[j], state.genes[child, j]
            if state.unordered[j]:
                state.genes[child, j] = other_than(trial.random, levels, int(gene))
            elif gene == 0.0 or (gene < levels - 1.0 and uniform(trial.random) < 0.5):
                state.genes[child, j] = gene + 1.0
            else:
                state.genes[child, j] = gene - 1.0


@kernel
def _next_generation(state: State, trial: Trial) -> None:
    size, counters, order = len(state.parents), state.counters, state.order
    if counters[_GENERATION]:  # step 8: the guided children always enter
        ranked = 2 * size - counters[_GUIDED]
        _penalise(state, ranked)
        sort(order, ranked, state.fitness, state.objective)
        for k in range(counters[_GUIDED]):
            order[size - 1 - k], order[ranked + k] = order[ranked + k], order[size - 1 - k]
    _penalise(state, size)
    sort(order, size, state.fitness, state.objective)
    counters[_GENERATION] += 1
    distance, n_guided_genes = _survey(state, trial), 0
    counters[_GUIDED] = state.guided_children if distance < state.threshold else 0
    if counters[_GUIDED]:
        counters[_GUIDED_GENERATIONS] += 1
        _rank_by_entropy(state, trial)
        share = state.mutation_rate + (1.0 - state.mutation_rate) * (1.0 - distance / state.threshold)
        n_guided_genes = max(int(share * len(trial.levels) + 0.5), 1)
    _select(state, trial)
    _cross(state, trial)
    _mutate(state, trial, n_guided_genes)
    is_due = state.period > 0 and counters[_GENERATION] % state.period == 0
    counters[_SEARCHES_LEFT] = max(state.patience, 1) if is_due else max(counters[_SEARCHES_LEFT] - 1, 0)
    if counters[_SEARCHES_LEFT] and state.patience:
        _renew_integers(state, trial)
    counters[_NEXT] = size


@helper
def _request(state: State) -> int:
    if state.counters[_GENERATION] > state.generations:
        return FINISHED
    return POLISH if state.counters[_SEARCHES_LEFT] else EVALUATE  # step 7


@kernel
def waiting(state: State) -> int:
    size = len(state.parents)
    return size - state.counters[_NEXT] % size if _request(state) == EVALUATE else 0


@helper
def peek(state: State, trial: Trial, ahead: int) -> None:
    member = state.order[state.counters[_NEXT] + ahead]
    for j in range(len(trial.levels)):
        trial.coordinates[j] = state.genes[member, j]


@kernel
def ask(state: State, trial: Trial) -> int:
    request = _request(state)
    if request != FINISHED:
        peek(state, trial, signed(0))
    return request


@kernel
def tell(state: State, trial: Trial, objective: float, violation: float, moved: bool) -> None:
    member = state.order[state.counters[_NEXT]]
    state.objective[member] = objective if violation < math.inf else math.inf
    for row in range(len(trial.violations)):
        state.violations[member, row] = trial.violations[row]
    for j in range(len(trial.levels) if moved else 0):
        state.genes[member, j] = trial.coordinates[j]
    if state.counters[_SEARCHES_LEFT] and state.patience:
        _note_assignment(state, member)  # the repair may have changed it
        if precedes(violation, objective, state.record[0], state.record[1]):
            state.record[0], state.record[1] = violation, objective
            state.counters[_SEARCHES_LEFT] = state.patience + 1
    state.counters[_NEXT] += 1
    if state.counters[_NEXT] % len(state.parents) == 0:
        _next_generation(state, trial)


@dataclass(frozen=True)
class Iga(Method):
    name = "iga"
    ask = staticmethod(ask)
    tell = staticmethod(tell)
    has_generations = True
    for_polished_trials: ClassVar[Mapping[str, Any]] = {
        "population": 6,
        "mutation_range": 1.0,
        "prematurity": 0.05,
        "feasible_first": False,
        "local_search_period": 0,
    }

    population: int = option(14, "Mp: individuals per generation", 2, 2000)
    generations: int = option(1000, "generations before a restart", 1, 1e15)
    crossover_rate: float = option(0.85, "the chance that a pair of parents is crossed", 0, 1)
    mutation_rate: float = option(0.1, "Pm: the chance that a gene mutates", 0, 1)
    mutation_range: float = option(0.1, "r: the largest step of a real gene, as a share of its range", 0, 1)
    guided_mutation: bool = option(True, "mutate the genes of lowest entropy when the population collapses")
    prematurity: float = option(0.01, "D_M: the mean distance from the best member that means collapse", above=0)
    scaled_distance: bool = option(True, "measure that distance per gene and range; the paper uses raw units")
    guided_share: float = option(0.5, "the share of the children that get guided mutation", 0, 1)
    guided_step: str = option(
        "jump",
        "a guided real gene jumps to its least visited section, or takes the paper's small step",
        choices=("jump", "breeder"),
    )
    sections: int = option(10, "R: sections per variable for the entropy", 2, 1000)
    normalised_entropy: bool = option(False, "divide each entropy by the largest that it could be")
    feasible_first: bool = option(True, "rank no infeasible individual above a feasible one")
    local_search_period: int = option(50, "J_L: generations between local searches; 0 for none", 0, 1e15)
    local_search_patience: int = option(
        8, "local search tries new integers until so many generations gain nothing; 0 for the paper's one", 0, 1e15
    )

    @property
    def polishes(self) -> bool:
        return self.local_search_period > 0

    def start(self, space: Space, trial: Trial, generator: np.random.Generator) -> State:
        size, n = self.population, len(space)
        genes = space.draw(generator, 2 * size)
        genes[0] = trial.coordinates
        per_unit = 1 / np.maximum(space.levels - 1, 1)
        integers = np.flatnonzero(space.levels > 1)
        patience = self.local_search_patience if self.polishes and len(integers) else 0
        return State(
            genes=genes,
            objective=np.zeros(2 * size),
            violations=np.zeros((2 * size, len(trial.violations))),
            fitness=np.zeros(2 * size),
            order=np.arange(2 * size),
            parents=np.arange(size),
            mean_violations=np.zeros(len(trial.violations)),
            visits=np.zeros((n, self.sections)),
            entropy=np.zeros(n),
            by_entropy=np.arange(n),
            unordered=space.series < 0,
            distance_weights=per_unit / n if self.scaled_distance else per_unit * space.widths,
            integers=integers,
            key_weights=2.0 + np.cos(1.0 + integers),  # no two sums of their whole multiples are equal
            tried=np.full(_REMEMBERED if patience else 1, -1.0),
            record=np.full(2, math.inf),
            counters=np.zeros(5, dtype=np.int64),
            crossover_rate=self.crossover_rate,
            mutation_rate=self.mutation_rate,
            mutation_range=self.mutation_range,
            threshold=self.prematurity,
            guided_children=min(int(self.guided_share * size), size - 1) if self.guided_mutation else 0,
            jumps=self.guided_step == "jump",
            normalised=self.normalised_entropy,
            period=self.local_search_period,
            patience=patience,
            feasible_first=self.feasible_first,
            generations=self.generations,
        )

    def upcoming(self, state: State, trial: Trial, most: int) -> np.ndarray:
        return state.genes[state.order[state.counters[_NEXT] :][: min(waiting(state), most)]]

    def stall(self, space: Space) -> int:
        return self.population * self.generations

    def work_per_trial(self, space: Space, n_rows: int) -> float:
        return 120.0 + 18.0 * len(space) + 4.0 * n_rows

    def counts(self, state: State) -> dict[tuple[str, ...], int]:
        return {
            ("generations",): int(state.counters[_GENERATION]),
            ("guided_generations",): int(state.counters[_GUIDED_GENERATIONS]),
        }
