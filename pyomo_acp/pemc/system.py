"""A start and its mechanisms, checked against each other and numbered."""

import math
from collections import Counter
from typing import Any

import numpy as np

from pyomo_acp.errors import InputError
from pyomo_acp.pemc import checks, starts
from pyomo_acp.pemc.mechanisms import Aggregation, Breakage, Discrete, Growth, Nucleation
from pyomo_acp.pemc.rates import Rate
from pyomo_acp.pemc.state import AGGREGATE, BREAK, FAST, MECHANISM, NO_KIND, NUCLEATE, SLOW, UNDECIDED


class System:
    """The start and the mechanisms as arrays. Nothing here changes during a run, so replicates share it."""

    def __init__(self, start: Any, mechanisms: Any) -> None:
        populations = checks.list_of(
            start, "start", (starts.Population,), "monodisperse(), distributed(), measured() or empty()"
        )
        given = checks.list_of(
            mechanisms, "mechanisms", (Discrete, Growth), "Aggregation(), Breakage(), Nucleation() or Growth()"
        )
        self.populations = [population for population in populations if population.concentration > 0]
        self.concentration = sum(population.concentration for population in populations)
        self.aggregations = [each for each in given if isinstance(each, Aggregation)]
        self.breakages = [each for each in given if isinstance(each, Breakage)]
        self.nucleations = [each for each in given if isinstance(each, Nucleation)]
        self.discrete: list[Discrete] = [*self.aggregations, *self.breakages, *self.nucleations]
        growths = [each for each in given if isinstance(each, Growth)]
        if not self.populations and not any(nucleation.rate for nucleation in self.nucleations):
            raise InputError(
                "start is empty and nothing nucleates: give it a concentration above 0, "
                "or add a Nucleation with a rate above 0"
            )

        made = [each.into for each in self.aggregations] + [each.kind for each in self.nucleations]
        # A plain empty() brings no kind of its own.
        kinds = [each.kind for each in populations if each.concentration or each.kind != starts.DEFAULT_KIND]
        kinds += [kind for kind in made if kind is not None]
        self.kinds = [checks.label(kind, "kind") for kind in dict.fromkeys(kinds)] or [starts.DEFAULT_KIND]
        held = [starts.property_names(population) for population in populations]
        held += [tuple(each.properties or ()) for each in self.nucleations]
        held += [tuple(each.contents or ()) for each in growths]
        self.properties = list(dict.fromkeys(name for names in held for name in names))
        self.names = self._event_names()

        # Volumes are kept as multiples of this, which puts a start of one size on the grid.
        typical = [starts.median_volume(population) for population in self.populations]
        self.unit = min(typical or [float(nucleation.volume) for nucleation in self.nucleations])

        self.records = np.zeros(len(self.discrete), MECHANISM)
        self.nuclei = np.zeros((len(self.discrete), len(self.properties)))
        self.rates: list[Rate] = []  # of the aggregations, then of the breakages
        for index, mechanism in enumerate(self.discrete):
            self._describe(index, mechanism)

        self.growth_rates: dict[int, Rate] = {}
        self.contents = np.zeros((len(self.kinds), len(self.properties)))
        for growth in growths:
            kind = self._kind(growth.kind, "kind of a Growth")
            if kind in self.growth_rates:
                raise InputError(f"{self.kinds[kind]!r} has two Growth mechanisms: give one, with their sum")
            self.growth_rates[kind] = Rate(growth.rate, "The rate of Growth")
            self.contents[kind] = self._amounts(growth.contents)

    def _event_names(self) -> list[str]:
        seen: Counter[str] = Counter()
        names = []
        for mechanism in self.discrete:
            name = mechanism.name or type(mechanism).__name__.lower()
            seen[name] += 1
            names.append(name if mechanism.name or seen[name] == 1 else f"{name} {seen[name]}")
            if names[-1] in names[:-1]:
                raise InputError(f"Two mechanisms have the name {names[-1]!r}: give each its own")
        return names

    def _kind(self, kind: str | None, argument: str) -> int:
        if kind is None and len(self.kinds) > 1:
            raise InputError(f"There are several kinds of particle, {self.kinds}: give the {argument}")
        return 0 if kind is None else self.kinds.index(checks.one_of(kind, f"The {argument}", self.kinds))

    def _amounts(self, amounts: Any) -> list[float]:
        return [(amounts or {}).get(name, 0.0) for name in self.properties]

    def _describe(self, index: int, mechanism: Discrete) -> None:
        record = self.records[index]
        record["speed"] = {None: UNDECIDED, True: FAST, False: SLOW}[mechanism.fast]
        source = partner = NO_KIND
        if isinstance(mechanism, Aggregation):
            pair = mechanism.between or (None, None)
            source, partner = (self._kind(kind, "kinds in between= of an Aggregation") for kind in pair)
            action, target = (AGGREGATE, source if mechanism.into is None else self._kind(mechanism.into, "into"))
            label = f"The kernel of {self.names[index]!r}"
            self.rates.append(Rate(mechanism.kernel, label, symmetric=source == partner))
        elif isinstance(mechanism, Breakage):
            source = self._kind(mechanism.kind, "kind of a Breakage")
            action, target = BREAK, source
            self.rates.append(Rate(mechanism.rate, f"The rate of {self.names[index]!r}"))
        elif isinstance(mechanism, Nucleation):
            action, target = NUCLEATE, self._kind(mechanism.kind, "kind of a Nucleation")
            record["birth_rate"], record["nucleus"] = mechanism.rate, mechanism.volume / self.unit
            self.nuclei[index] = self._amounts(mechanism.properties)
        record["action"], record["target"] = action, target
        record["source"], record["partner"] = source, partner

    def expected_nuclei(self, time: float) -> float:
        """Roughly the concentration that an empty start reaches by ``time``."""
        main = max(self.nucleations, key=lambda nucleation: nucleation.rate)
        births = sum(nucleation.rate for nucleation in self.nucleations)
        size = np.array([float(main.volume)])
        kernel = sum(rate.table(size, size).item() for rate in self.rates[: len(self.aggregations)])
        return min(births * time, math.sqrt(2 * births / kernel) if kernel else math.inf)
