"""Serves the slice through a simulation's box, and the thumbnail made from it."""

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
from tapservice.web.explore.data_warnings import footnote_for, warnings_about
from tapservice.web.explore.density import DensityImage, images_of, smoothed_density
from tapservice.web.explore.queries import Figure, cached, is_quick, query_rows
from tapservice.web.explore.tables import ScienceTable, halo_tables, particle_table
from tapservice.web.halo_links import halo_key
from tapservice.web.pages import find_simulation, page
from tapservice.web.units import number, pretty_unit

CELLS = 400
MAX_CIRCLES = 150
MAX_HALOES = 30_000
_FEW_ROWS = 2000  # a slab of these would be nearly empty, so the whole box is shown


class ViewportForm(forms.Form):
    """A square of the slice, in fractions of the whole slice."""

    x = forms.FloatField(min_value=0, max_value=1, required=False)
    y = forms.FloatField(min_value=0, max_value=1, required=False)
    z = forms.FloatField(min_value=0, max_value=1, required=False)
    width = forms.FloatField(min_value=1e-3, max_value=1, required=False)


@dataclass(frozen=True)
class Slicer:
    haloes: ScienceTable | None
    particles: ScienceTable | None
    main: ScienceTable  # gives the slice its unit and its snapshot

    @staticmethod
    def of(catalog: Catalog, simulation: Simulation) -> "Slicer | None":
        usable = (h for h in halo_tables(catalog, simulation) if h.table.curve and h.can_search(h.table.roles["mass"]))
        haloes = next(filter(_has_quick_maps, usable), None)
        particles = particle_table(catalog, simulation, haloes.last_snapshot if haloes else None)
        main = haloes or particles
        return Slicer(haloes, particles, main) if main else None

    @cached_property
    def bounds(self) -> tuple[NDArray, NDArray]:
        """The centre and sides of the volume shown, in fractions of the box. An excerpt fills only part of it."""
        simulation = self.main.simulation
        corners = np.divide(simulation.region, simulation.box_size or 1) if simulation.region else np.repeat([0, 1], 3)
        across, up, deep = np.minimum(1, corners[3:] - corners[:3])
        return (corners[:3] + corners[3:]) / 2, np.array([max(across, up), max(across, up), deep])

    @property
    def depth(self) -> float:
        rows = (self.particles or self.main).rows_per_snapshot
        return 1.0 if rows < _FEW_ROWS else 0.2 if rows < 1e6 else 0.05

    def region(self, x: float = 0.5, y: float = 0.5, z: float | None = None, width: float = 1) -> maps.MapRegion:
        middle, sides = self.bounds
        centre = middle + sides * (np.array([x, y, self.first_z if z is None else z]) - 0.5)
        slab = sides * [width, width, self.depth]
        return maps.MapRegion(self.main.last_snapshot, tuple(centre.tolist()), tuple(slab.tolist()))

    @property
    def first_z(self) -> float:
        """The slab's default position along z, which passes through the most massive halo."""
        if not (haloes := self.haloes) or self.depth == 1 or haloes.simulation.region:
            return 0.5
        query = haloes.top_by_mass(haloes.last_snapshot, 1)
        found = cached([haloes], query, lambda: query_rows(haloes.catalog, query))
        return round((found[0][haloes.table.roles["z"]] or 0) / (haloes.table.box_size or 1) % 1, 2) if found else 0.5

    def image(self, region: maps.MapRegion) -> tuple[str, DensityImage | None]:
        """Return a label for what was counted, and the image of its density."""
        return cached([self.haloes, self.particles], region, lambda: self._image(region))

    def _image(self, region: maps.MapRegion) -> tuple[str, DensityImage | None]:
        what, offsets = "Particles", maps.particles_in(self.particles, region)
        if offsets is None and self.haloes:
            offsets = maps.haloes_in(self.haloes, region, MAX_HALOES)
            has_all = offsets.shape[1] < MAX_HALOES and region.rows_read(self.haloes) <= maps.MAX_HALOES_READ
            what = "Haloes" if has_all else f"The {offsets.shape[1]:,} largest haloes"
        if offsets is None or not offsets.size:
            return what, None
        side, width = self.main.table.box_size or 1, region.sides[0]
        density = smoothed_density(side * offsets[0], side * offsets[1], side * width, CELLS, periodic=width == 1)
        return what, images_of([density], 0.05 if what == "Particles" else 0.2)[0]

    def figure(self, region: maps.MapRegion) -> Figure:
        side, unit = self.main.table.box_size or 1, self.main.length_unit
        centre = tuple(side * fraction for fraction in region.centre)
        figure: Figure = {"title": f"Slice through {self.main.simulation.name}", "aspect": 1, "series": []}
        for axis, middle, span in zip("xy", *self.bounds, strict=False):
            figure[axis] = maps.length_axis(axis, unit, side * (middle - span / 2), side * (middle + span / 2))
        what, image = self.image(region)
        if image:
            x, y = ([middle + half * side * region.sides[0] for half in (-0.5, 0.5)] for middle in centre[:2])
            figure |= maps.image_fields(image, x, y, what, unit)
        thickness = f"{number(region.sides[2] * side)} {pretty_unit(unit)}"
        slab = f"A slab {thickness} thick, about {number(centre[2])} on the third axis"
        volume = "The full depth of the box" if region.sides[2] == 1 else slab
        notes = [", at ".join(filter(None, (volume, self.main.epoch_label(region.snapnum)))) + "."]
        if haloes := self.haloes:
            rows = cached([haloes], ("circles", region), lambda: maps.largest_haloes(haloes, region, MAX_CIRCLES))
            figure["series"] = [maps.circles(haloes, rows or [], (0, 1), centre)]
            advice = ": choose one to open it" if halo_key(haloes.table) else ""
            notes.append(f"Circles mark the largest haloes of {haloes.table.qualified_name} in view{advice}.")
        if self.particles and (what != "Particles" or not image):
            notes.append("Zoom in to see the particles.")
        sources = self.particles if what == "Particles" else None, self.haloes
        notes = [*warnings_about(sources), " ".join(notes)]
        return figure | {"notes": notes, "footnote": footnote_for(sources), "firstZ": self.first_z}


def _has_quick_maps(haloes: ScienceTable) -> bool:
    """In Parquet, the largest haloes are found by a scan of their snapshot, or in a tree by a scan of all rows."""
    query = haloes.top_by_mass(haloes.last_snapshot, maps.MAX_HALOES_READ)
    return bool(haloes.table.in_postgres) or is_quick(haloes.catalog, query)


def _find_slicer(caller: Caller, name: str) -> Slicer:
    catalog = caller.catalog()
    if slicer := Slicer.of(catalog, find_simulation(catalog, name)):
        return slicer
    raise Http404("This simulation has no positions in a periodic box, or too many to map.")


@page()
def box_slice(request: HttpRequest, caller: Caller, simulation: str) -> HttpResponse:
    slicer, viewport = _find_slicer(caller, simulation), ViewportForm(request.GET)
    if not viewport.is_valid():
        raise CosmotapError(f"Give {' and '.join(viewport.errors)} as a share of the whole slice, up to 1.")
    given = {name: value for name, value in viewport.cleaned_data.items() if value is not None}
    return JsonResponse(slicer.figure(slicer.region(**given)))


@page()
def thumbnail(request: HttpRequest, caller: Caller, simulation: str) -> HttpResponse:
    slicer = _find_slicer(caller, simulation)
    image = slicer.image(slicer.region())[1] or DensityImage(np.zeros((1, 1), np.uint8), 1, 1)
    return HttpResponse(image.png(), content_type="image/png")
