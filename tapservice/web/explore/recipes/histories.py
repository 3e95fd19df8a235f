"""How haloes gained their mass."""

from tapservice.adql.names import as_listed
from tapservice.metadata import Tree
from tapservice.web.explore.haloes import Haloes, where
from tapservice.web.explore.maps import top_by_mass
from tapservice.web.explore.recipes import base
from tapservice.web.explore.recipes.base import Curve, Drawing, Recipe

MOST_HALOES = 2000


class AccretionHistories(Recipe):
    slug = "accretion-histories"
    title = "Accretion histories"
    summary = "The median growth of haloes along their main branches, with a 16 to 84% band."
    needs = "merger trees and the redshifts of its snapshots"

    masses = base.masses_field()

    @classmethod
    def suits(cls, haloes: Haloes) -> bool:
        return bool(haloes.table.tree and haloes.table.tree.kind == "merger" and len(haloes.redshifts) > 1)

    def draw(self) -> Drawing:
        drawing = Drawing({"label": "Redshift"}, {"label": "M(z) / final mass", "log": True})
        drawing.note(
            "Lines are medians, and bands hold 16 to 84% of the haloes. A branch that has ended counts as zero mass, "
            "so the survivors do not raise the median; a band that runs off the bottom has lost over 16%. "
            "A curve stops where half its branches have ended."
        )
        bins = self.mass_bins()
        for haloes in self.chosen:
            last = max(haloes.redshifts)
            drawing.note(f"Haloes of {haloes.table.qualified_name} are chosen by their mass at {haloes.epoch(last)}.")
            for low, high in bins:
                chosen = where(haloes.at(last), self.host_test(haloes, drawing), base.within(haloes, low, high))
                name = self.named(haloes, base.bin_name(low, high))
                drawing.curves.append(Curve(name, _query(haloes, chosen), "zred", "fraction", band=("p16", "p84")))
        drawing.note(
            f"A bin of more than {MOST_HALOES:,} haloes is replaced by a repeatable sample of about that many."
        )
        return drawing


def main_branch_of_heaviest(haloes: Haloes) -> str:
    tree = haloes.table.tree or Tree()
    node, leaf = as_listed(tree.node), as_listed(tree.main_leaf)
    return (
        f"WITH h AS (\n  {top_by_mass(haloes, haloes.last_snapshot, 1)})\n"
        f"SELECT r.zred, {haloes.role('mass', 'p.')}\n"
        f"FROM h JOIN {haloes.name} AS p ON p.{node} BETWEEN h.{node} AND h.{leaf}\n"
        f"  JOIN {as_listed(haloes.table.schema)}.redshifts AS r ON r.snapnum = {haloes.role('snapshot', 'p.')}\n"
        f"ORDER BY r.zred"
    )


def _query(haloes: Haloes, chosen: str) -> str:
    tree = haloes.table.tree or Tree()
    node, leaf, mass = as_listed(tree.node), as_listed(tree.main_leaf), haloes.role("mass")
    preamble, chosen = base.sampled(haloes, chosen, MOST_HALOES)
    return (
        f"{preamble}WITH roots AS (\n  SELECT {node}, {leaf}, {mass} FROM {haloes.name}\n {chosen}),\n"
        f"branches AS (\n"
        f"  SELECT h.{node} AS root, {haloes.role('snapshot', 'p.')} AS snapnum, 1.0 * p.{mass} / h.{mass} AS share\n"
        f"  FROM roots AS h JOIN {haloes.name} AS p ON p.{node} BETWEEN h.{node} AND h.{leaf})\n"
        f"SELECT r.zred, {base.spread('COALESCE(share, 0)', 'fraction')}, COUNT(share) AS n\n"
        f"FROM roots AS h CROSS JOIN {as_listed(haloes.table.schema)}.redshifts AS r\n"
        f"  LEFT JOIN branches AS b ON b.root = h.{node} AND b.snapnum = r.snapnum\n"
        f"GROUP BY r.zred HAVING 2 * COUNT(share) > COUNT(*) ORDER BY r.zred"
    )
