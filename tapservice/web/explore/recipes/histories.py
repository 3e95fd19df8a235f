"""Defines the recipe for mass accretion histories."""

from tapservice.adql.names import as_listed
from tapservice.metadata import Tree
from tapservice.web.explore.recipes import fields
from tapservice.web.explore.recipes.adql import percentiles, sampled
from tapservice.web.explore.recipes.base import Recipe
from tapservice.web.explore.recipes.plots import Curve, Plot
from tapservice.web.explore.tables import ScienceTable

MAX_HALOES = 2000


class AccretionHistories(Recipe):
    slug = "accretion-histories"
    title = "Accretion histories"
    summary = "The median growth of haloes along their main branches, with a 16 to 84% band."
    needs = "merger trees and the redshifts of its snapshots"

    masses = fields.MASSES

    @classmethod
    def supports(cls, haloes: ScienceTable) -> bool:
        return bool(haloes.table.tree and haloes.table.tree.kind == "merger" and len(haloes.redshifts) > 1)

    def build_plot(self) -> Plot:
        plot = Plot({"label": "Redshift"}, {"label": "M(z) / final mass", "log": True})
        plot.note(
            "Lines are medians, and bands hold 16 to 84% of the haloes. A branch that has ended counts as zero mass, "
            "so the survivors do not raise the median; a band that runs off the bottom has lost over 16%. "
            "A curve stops where half its branches have ended."
        )
        bins = self.mass_bins()
        for haloes in self.tables:
            last, table = max(haloes.redshifts), haloes.table.qualified_name
            plot.note(f"Haloes of {table} are chosen by their mass at {haloes.epoch_label(last)}.")
            for low, high, label in bins:
                clause = self.where_clause(plot, haloes, last, haloes.mass_between(low, high))
                name = self.curve_name(haloes, None, label)
                plot.curves.append(Curve(name, _query(haloes, clause), "zred", "fraction", band=("p16", "p84")))
        plot.note(f"A bin of more than {MAX_HALOES:,} haloes is replaced by a repeatable sample of about that many.")
        return plot


def main_branch_of_heaviest(haloes: ScienceTable) -> str:
    tree = haloes.table.tree or Tree()
    node, leaf = as_listed(tree.node), as_listed(tree.main_leaf)
    return (
        f"WITH h AS (\n  {haloes.top_by_mass(haloes.last_snapshot, 1)})\n"
        f"SELECT r.zred, {haloes.role('mass', 'p.')}\n"
        f"FROM h JOIN {haloes.name} AS p ON p.{node} BETWEEN h.{node} AND h.{leaf}\n"
        f"  JOIN {as_listed(haloes.table.schema)}.redshifts AS r ON r.snapnum = {haloes.role('snapshot', 'p.')}\n"
        f"ORDER BY r.zred"
    )


def _query(haloes: ScienceTable, clause: str) -> str:
    tree = haloes.table.tree or Tree()
    node, leaf, mass = as_listed(tree.node), as_listed(tree.main_leaf), haloes.role("mass")
    preamble, clause = sampled(haloes, clause, MAX_HALOES)
    return (
        f"{preamble}WITH roots AS (\n  SELECT {node}, {leaf}, {mass} FROM {haloes.name}\n {clause}),\n"
        f"branches AS (\n"
        f"  SELECT h.{node} AS root, {haloes.role('snapshot', 'p.')} AS snapnum, 1.0 * p.{mass} / h.{mass} AS share\n"
        f"  FROM roots AS h JOIN {haloes.name} AS p ON p.{node} BETWEEN h.{node} AND h.{leaf})\n"
        f"SELECT r.zred, {percentiles('COALESCE(share, 0)', 'fraction')}, COUNT(share) AS n\n"
        f"FROM roots AS h CROSS JOIN {as_listed(haloes.table.schema)}.redshifts AS r\n"
        f"  LEFT JOIN branches AS b ON b.root = h.{node} AND b.snapnum = r.snapnum\n"
        f"GROUP BY r.zred HAVING 2 * COUNT(share) > COUNT(*) ORDER BY r.zred"
    )
