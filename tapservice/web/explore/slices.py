"""The slice through a simulation's box, and the thumbnail made from it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from django import forms
from django.http import Http404, HttpRequest, HttpResponse, JsonResponse
from numpy.typing import NDArray

from tapservice.accounts.callers import Caller
from tapservice.errors import CosmotapError
from tapservice.metadata import Catalog, Simulation
from tapservice.web.explore import maps
from tapservice.web.explore.caveats import caveat_on, warnings_about
from tapservice.web.explore.haloes import Haloes, halo_tables, particle_table
from tapservice.web.explore.pictures import Picture, pictures_of, smoothed_density
from tapservice.web.explore.reading import Figure, cached, read_rows
from tapservice.web.halo_links import halo_key
from tapservice.web.pages import find_simulation, page
from tapservice.web.templatetags.pages import number
from tapservice.web.units import pretty_unit

CELLS = 400
MOST_CIRCLES = 150
MOST_HALOES = 30_000
_FEW_ROWS = 2000  # a slab of these would be nearly empty, so the whole box is shown


class Window(forms.Form):
    """A square of the slice, in shares of the whole slice."""

    x = forms.FloatField(min_value=0, max_value=1, required=False)
    y = forms.FloatField(min_value=0, max_value=1, required=False)
    z = forms.FloatField(min_value=0, max_value=1, required=False)
    width = forms.FloatField(min_value=1e-3, max_value=1, required=False)


@dataclass(frozen=True)
class Slicer:
    haloes: Haloes | None
    particles: Haloes | None
    main: Haloes  # whose unit and last snapshot the slice has

    @staticmethod
    def of(catalog: Catalog, simulation: Simulation) -> "Slicer | None":
        usable = (h for h in halo_tables(catalog, simulation) if h.table.curve and h.can_search(h.table.roles["mass"]))
        haloes = next(usable, None)
        particles = particle_table(catalog, simulation, haloes.last_snapshot if haloes else None)
        main = haloes or particles
        return Slicer(haloes, particles, main) if main else None

    @cached_property
    def bounds(self) -> tuple[NDArray, NDArray]:
        """The middle and the sides of what there is to show, in shares of the box: less than all for an excerpt."""
        simulation = self.main.simulation
        corners = np.divide(simulation.region, simulation.box_size or 1) if simulation.region else np.repeat([0, 1], 3)
        across, up, deep = np.minimum(1, corners[3:] - corners[:3])
        return (corners[:3] + corners[3:]) / 2, np.array([max(across, up), max(across, up), deep])

    @property
    def depth(self) -> float:
        rows = (self.particles or self.main).rows_per_snapshot
        return 1.0 if rows < _FEW_ROWS else 0.2 if rows < 1e6 else 0.05

    def region(self, x: float = 0.5, y: float = 0.5, z: float | None = None, width: float = 1) -> maps.Region:
        middle, sides = self.bounds
        centre = middle + sides * (np.array([x, y, self.first_z if z is None else z]) - 0.5)
        return maps.Region(
            self.main.last_snapshot, tuple(centre.tolist()), tuple((sides * [width, width, self.depth]).tolist())
        )

    @property
    def first_z(self) -> float:
        """Begin with the slab through the most massive halo."""
        if not (haloes := self.haloes) or self.depth == 1 or haloes.simulation.region:
            return 0.5
        query = maps.top_by_mass(haloes, haloes.last_snapshot, 1)
        found = cached([haloes], query, lambda: read_rows(haloes.catalog, query))
        return round((found[0][haloes.table.roles["z"]] or 0) / (haloes.table.box_size or 1) % 1, 2) if found else 0.5

    def picture(self, region: maps.Region) -> tuple[str, Picture | None]:
        """Return what was counted, and its density."""
        return cached([self.haloes, self.particles], region, lambda: self._picture(region))

    def _picture(self, region: maps.Region) -> tuple[str, Picture | None]:
        what, offsets = "Particles", maps.particles_in(self.particles, region)
        if offsets is None and self.haloes:
            offsets = maps.halo_offsets(self.haloes, region, MOST_HALOES)
            has_all = offsets.shape[1] < MOST_HALOES and region.rows_read(self.haloes) <= maps.MOST_HALOES_READ
            what = "Haloes" if has_all else f"The {offsets.shape[1]:,} largest haloes"
        if offsets is None or not offsets.size:
            return what, None
        side, width = self.main.table.box_size or 1, region.sides[0]
        density = smoothed_density(side * offsets[0], side * offsets[1], side * width, CELLS, periodic=width == 1)
        return what, pictures_of([density], 0.05 if what == "Particles" else 0.2)[0]

    def figure(self, region: maps.Region) -> Figure:
        side, unit = self.main.table.box_size or 1, self.main.length_unit
        centre = tuple(side * share for share in region.centre)
        figure: Figure = {"title": f"Slice through {self.main.simulation.name}", "aspect": 1, "series": []}
        for axis, middle, span in zip("xy", *self.bounds, strict=False):
            figure[axis] = maps.length_axis(axis, unit, side * (middle - span / 2), side * (middle + span / 2))
        what, picture = self.picture(region)
        if picture:
            x, y = ([middle + half * side * region.sides[0] for half in (-0.5, 0.5)] for middle in centre[:2])
            figure |= maps.image_parts(picture, x, y, what, unit)
        slab = (
            f"{number(region.sides[2] * side)} {pretty_unit(unit)} thick, about {number(centre[2])} on the third axis"
        )
        words = [
            "The full depth of the box" if region.sides[2] == 1 else f"A slab {slab}",
            self.main.epoch(region.snapnum),
        ]
        notes = [", at ".join(filter(None, words)) + "."]
        if haloes := self.haloes:
            rows = cached([haloes], ("circles", region), lambda: maps.largest_haloes(haloes, region, MOST_CIRCLES))
            figure["series"] = [maps.circles(haloes, rows, (0, 1), centre)]
            advice = ": choose one to open it" if halo_key(haloes.table) else ""
            notes.append(f"Circles mark the largest haloes of {haloes.table.qualified_name} in view{advice}.")
        if self.particles and (what != "Particles" or not picture):
            notes.append("Zoom in to see the particles.")
        sources = self.particles if what == "Particles" else None, self.haloes
        notes = [*warnings_about(sources), " ".join(notes)]
        return figure | {"notes": notes, "caveat": caveat_on(sources), "firstZ": self.first_z}


def _slicer(caller: Caller, name: str) -> Slicer:
    catalog = caller.catalog()
    if slicer := Slicer.of(catalog, find_simulation(catalog, name)):
        return slicer
    raise Http404("This simulation has no positions in a periodic box.")


@page()
def box_slice(request: HttpRequest, caller: Caller, simulation: str) -> HttpResponse:
    slicer, window = _slicer(caller, simulation), Window(request.GET)
    if not window.is_valid():
        raise CosmotapError(f"Give {' and '.join(window.errors)} as a share of the whole slice, up to 1.")
    given = {name: value for name, value in window.cleaned_data.items() if value is not None}
    return JsonResponse(slicer.figure(slicer.region(**given)))


@page()
def thumbnail(request: HttpRequest, caller: Caller, simulation: str) -> HttpResponse:
    slicer = _slicer(caller, simulation)
    picture = slicer.picture(slicer.region())[1] or Picture(np.zeros((1, 1), np.uint8), 1, 1)
    return HttpResponse(picture.png(), content_type="image/png")
