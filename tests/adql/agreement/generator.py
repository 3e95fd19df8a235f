"""Writes seeded random queries whose answers SQL determines, so that two engines must agree on them.

Which rows an expression is computed for depends on the plan, except in the outermost select list. So only that holds
forms that may fail, and only that holds aggregates whose last digits depend on the order of their terms.
"""

import random
import re
from dataclasses import dataclass, field
from itertools import count
from typing import NamedTuple

from tests.adql.agreement import forms
from tests.adql.agreement.tables import EXTREME_ROWS, LONG_ROWS

_COLUMNS = {"i": ["id", "g", "n", "b"], "x": ["r", "d"], "t": ["t"], "c": ["f"], "v": ["v"]}
_EDGES = [0, 29_999, 32_767, 60_000, 65_535, LONG_ROWS - 30]  # of snapshots and row groups


class Case(NamedTuple):
    text: str
    is_ordered: bool = False
    # The outputs that round, by position, each with the power of the next output that gives the size of its terms.
    rounding: dict[int, int] = {}
    parts: tuple[str, ...] = ()  # for a query of one value, a query for each expression within that


@dataclass
class Scope:
    values: dict[str, list[str]] = field(default_factory=dict)  # by kind
    ids: list[str] | None = field(default_factory=list)  # they tell the rows apart, if anything does

    def __add__(self, other):
        values = {kind: self.values.get(kind, []) + other.values.get(kind, []) for kind in _COLUMNS}
        return Scope(values, None if None in (self.ids, other.ids) else self.ids + other.ids)


def generate(seed):
    return Generator(seed).case()


class Generator(random.Random):
    def __init__(self, seed):
        super().__init__(seed)
        self.names = (f"s{number}" for number in count())
        self.is_extreme = self.random() < 0.3
        self.common = {}  # the kinds of each WITH query's columns
        self.budget = 3  # of subqueries
        self.parts = []

    def maybe(self, chance, text):
        return text if self.random() < chance else ""

    def spends(self, chance):
        if spent := self.budget > 0 and self.random() < chance:
            self.budget -= 1
        return spent

    def kinds(self, most=3):
        return self.choices("iiixxtc", k=self.randint(1, most))

    def value(self, kind, scope, depth=2, risky=False, nests=False):
        """`nests` allows subqueries."""
        varies, kind = kind.isupper(), self.choice("ix") if kind in "nN" else kind.lower()
        if kind == "v" or not depth or self.random() < 0.2:
            if kind == "v" or varies or self.random() < 0.7:
                return self.leaf(kind, scope)
            return f"({self.choice(forms.CONSTANTS[kind])})"
        if nests and self.spends(0.25):
            return self.subquery_value(kind, scope)
        pools = [forms.SAFE, *[forms.MODEST] * (risky or not self.is_extreme), *[forms.RISKY] * risky]
        form = self.choice(self.choice([pool[kind] for pool in pools if kind in pool]))
        return f"({self.fill(form.upper().replace('SIM', 'sim') if varies else form, scope, depth - 1, risky, nests)})"

    def fill(self, form, scope, *options):
        def part(found):
            self.parts.append(self.value(found[1], scope, *options))
            return self.parts[-1]

        return re.sub(r"{(\w)}", part, form)

    def leaf(self, kind, scope):
        if scope.values.get(kind):
            return self.choice(scope.values[kind])
        if kind == "v":
            return "(SELECT v FROM two WHERE id = 1)"
        integer = self.choice(scope.values["i"])
        return {"x": f"({integer} / 4.0)", "t": f"CAST({integer} AS VARCHAR)", "c": f"({integer} > 1)"}[kind]

    def subquery_value(self, kind, outer):
        outer = outer if self.random() < 0.7 else Scope()
        if kind == "c":
            inner = self.choice("iixt")
            rows = self.query([inner], outer)
            test = self.choice(["IN", "NOT IN", "> ALL", "<= ANY", "<> ANY", "= ALL"])
            left = self.value(self.choice("ix") if inner != "t" else inner, outer, 1) if outer.values else None
            return f"({left} {test} ({rows}))" if left and self.random() < 0.7 else f"(EXISTS ({rows}))"
        if self.random() < 0.4:
            return f"(SELECT c0 FROM ({self.query([kind], outer)}) AS {next(self.names)} ORDER BY 1 DESC LIMIT 1)"
        clause, own = self.rows(outer)
        return f"(SELECT {self.fill(self.choice(forms.AGGREGATES[kind]), own, 0)} {clause})"

    def source(self, outer, left):
        alias = next(self.names)
        if self.common and self.random() < 0.4:
            text, kinds = self.choice([*self.common.items()])
        elif self.spends(0.25):
            is_lateral, kinds = left is not None and self.random() < 0.5, ["i", *self.kinds()]
            text = f"{'LATERAL ' * is_lateral}({self.query(kinds, outer + left if is_lateral else outer)})"
        else:
            tables = ["one"] * 3 + ["two"] * 5 + ["none"] + ["extreme"] * 6 * self.is_extreme
            if not outer.values:
                tables += [f"(SELECT * FROM long WHERE {self.few_of_long('')})"] * 2
            values = {kind: [f"{alias}.{name}" for name in names] for kind, names in _COLUMNS.items()}
            return f"{self.choice(tables)} AS {alias}", Scope(values, [f"{alias}.id"])
        values = {kind: [f"{alias}.c{n}" for n, each in enumerate(kinds) if each == kind] for kind in kinds}
        return f"{text} AS {alias}", Scope(values, None)

    def few_of_long(self, prefix):
        """Write a condition that a few rows of the long table pass, at the edge of a row group."""
        low = self.choice(_EDGES) + self.randint(-9, 9)
        tests = [
            f"@id BETWEEN {low} AND {low + 19}",
            f"@id IN ({low}, 5, {LONG_ROWS - 1})",
            f"@b >= {low // 3} AND @b < {low // 3 + 4}",
            f"NOT (@d < {low / 10} OR @d > {low / 10 + 1})",
            f"@g {self.choice(['=', '<>', '>', '<='])} {self.randrange(4)} AND @id % 4999 = 1",
            "@d IS NULL",
            f"@id - {low} IN (SELECT n FROM two)",
        ]
        return f"({' OR '.join(self.sample(tests[:-1], 2) if self.random() < 0.3 else [self.choice(tests)])})".replace(
            "@", prefix
        )

    def rows(self, outer):
        """Write FROM and WHERE, and return them with the scope of their own tables."""
        text, own = self.source(outer, None)
        for _ in range(self.choice([0, 0, 1] if outer.values else [0, 0, 1, 1, 2])):
            kind = self.choice(["INNER", "INNER", "LEFT", "LEFT", "RIGHT", "FULL", "CROSS"])
            if kind in ("INNER", "LEFT") and not outer.values and self.random() < 0.2:
                alias, key = next(self.names), f"{self.leaf('i', own)} % 99 + {self.choice(_EDGES)}"
                other = f"long AS {alias}"
                scope = Scope(
                    {kind: [f"{alias}.{n}" for n in names] for kind, names in _COLUMNS.items()}, [f"{alias}.id"]
                )
                tests = [f"{alias}.id = {key}"]
            else:
                other, scope = self.source(outer, own if kind in ("INNER", "LEFT", "CROSS") else None)
                sign, compared = "=" if kind == "FULL" else self.choice("===<>"), self.choice("iiiixt")
                tests = [f"{self.leaf(compared, own)} {sign} {self.leaf(compared, scope)}"]
            own += scope
            if self.spends(0.15):
                tests.append(self.subquery_value("c", own + outer))
            elif self.random() < 0.4:
                tests.append(self.value("C", own + outer, 1))
            text += f" {kind} JOIN {other}" + f" ON {' AND '.join(tests)}" * (kind != "CROSS")
        tests = [self.value("C", own + outer, nests=True) + self.maybe(0.5, " IS NOT FALSE")] * (self.random() < 0.5)
        if outer.values and self.random() < 0.8:
            tests.append(f"{self.leaf('i', own)} {self.choice('==<')} {self.leaf('i', outer)}")
        return f"FROM {text}" + f" WHERE {' AND '.join(tests)}" * bool(tests), own

    def aggregate(self, kind, own):
        form = self.choice(forms.AGGREGATES[kind] + forms.GROUP_AGGREGATES.get(kind, []))
        return self.fill(form + self.maybe(0.2 * ("LENGTH" not in form), " FILTER (WHERE {C})"), own, 1)

    def groups(self, own):
        """Write GROUP BY and HAVING, and return them with the keys and with the scope after them."""
        keys = [(kind, self.value(kind.upper(), own, self.randrange(3))) for kind in self.kinds(2)]
        keys = keys[: self.choice([0, 1, 1, 2])]
        scope = Scope({kind: [self.aggregate(kind, own) for _ in range(2)] for kind in "ixtc"}, None)
        for kind, key in keys:
            scope.values[kind] += [key] * 2
        text = f" GROUP BY {', '.join(key for _, key in keys)}" * bool(keys)
        return text + self.maybe(0.3, f" HAVING {self.value('C', scope)}"), [key for _, key in keys], scope

    def over(self, scope, is_total=False):
        """Write a window. Its order has no ties if `is_total`."""
        partition = self.maybe(0.6, f"PARTITION BY {self.value(self.choice('IIXTC'), scope, 1)} ")
        kind, direction = self.choice("IX"), self.maybe(0.4, " DESC") + self.maybe(0.3, " NULLS FIRST")
        keys = [self.value(kind, scope, 1) + direction, *(scope.ids if is_total else [])]
        distances = ["0", "1", "3", *(["0.1"] if kind == "X" and not is_total else ["9223372036854775807"])]
        start = self.choice(["UNBOUNDED PRECEDING", "CURRENT ROW", f"{self.choice(distances)} PRECEDING"])
        end = self.choice(["UNBOUNDED FOLLOWING", "CURRENT ROW", f"{self.choice(distances[:3])} FOLLOWING"])
        frame = self.maybe(0.6, f" {'ROWS' if is_total else 'RANGE'} BETWEEN {start} AND {end}")
        return f" OVER ({partition}ORDER BY {', '.join(keys)}{frame})"

    def window(self, kind, scope):
        if scope.ids and self.random() < 0.5:
            form = self.choice(forms.BY_POSITION + forms.NUMBERINGS * 2 * (kind == "i"))
            return self.fill(form.replace("@", f"{{{kind.upper()}}}"), scope, 1) + self.over(scope, is_total=True)
        form = self.choice(forms.AGGREGATES[kind] + forms.RANKS.get(kind, []))
        over = self.over(scope, is_total=bool(scope.ids) and self.random() < 0.5)
        return self.fill(form, scope, 1) + self.choice([over, over, over, " OVER ()"])

    def select(self, kinds, outer, risky=False):
        clause, scope = self.rows(outer)
        if self.random() < 0.3:
            text, _, scope = self.groups(scope)
            values = [self.value(kind, scope, 1, risky) for kind in kinds]
            clause += text
        else:
            both = Scope((scope + outer).values, scope.ids)
            values = [
                self.window(kind, both) if self.random() < 0.15 else self.value(kind, both, 2, risky, nests=not risky)
                for kind in kinds
            ]
        outputs = ", ".join(f"{value} AS c{number}" for number, value in enumerate(values))
        return f"SELECT {self.maybe(0.15, 'DISTINCT ')}{outputs} {clause}"

    def query(self, kinds, outer):
        text = self.select(kinds, outer)
        if self.spends(0.15):
            operator = self.choice(["UNION", "INTERSECT", "EXCEPT"]) + self.maybe(0.5, " ALL")
            text += f" {operator} {self.select(kinds, outer)}"
        if self.random() < 0.25:
            directions = ["", " DESC", " NULLS FIRST", " DESC NULLS FIRST"]
            text += " ORDER BY " + ", ".join(f"{n + 1}{self.choice(directions)}" for n in range(len(kinds)))
            text += f" LIMIT {self.choice([0, 1, 3, 9, 999])}" + self.maybe(0.3, " OFFSET 2")
        return text

    def statistics(self):
        """Write a query of aggregates that round."""
        self.is_extreme = False
        clause, own = self.rows(Scope())
        is_window = own.ids and self.random() < 0.3
        suffix = (
            self.over(own, is_total=True) if is_window else self.maybe(0.2, f" FILTER (WHERE {self.value('C', own)})")
        )
        grouping, keys, _ = ("", own.ids, None) if is_window else self.groups(own)
        outputs, rounding = [*keys], {}
        for _ in range(3):
            value = self.value("N", own, 1)
            powers = forms.ROUNDING | dict.fromkeys(forms.QUANTILES * (not is_window), 1) | dict.fromkeys(forms.FITS, 0)
            form, rounding[len(outputs)] = self.choice([*powers.items()])
            outputs += [self.fill(form, own, 0).replace("@", value) + suffix, f"MAX(ABS({value})){suffix}"]
        return Case(f"SELECT {', '.join(outputs)} {clause}{grouping}", rounding=rounding)

    def case(self):
        style = self.random()
        if style < 0.25:
            table, rows = self.choice([("extreme", EXTREME_ROWS)] * 3 + [("one", 30)])
            scope = Scope({kind: [f"{alias}.{n}" for n in names for alias in "pq"] for kind, names in _COLUMNS.items()})
            value = self.value(self.choice("iiixxxxtc"), scope, self.randint(1, 3), risky=True)
            where = f"p.id = {self.randrange(rows)} AND q.id = {self.randrange(rows)}"
            rest = f"AS c0 FROM {table} AS p, {table} AS q WHERE {where}"
            return Case(f"SELECT {value} {rest}", parts=tuple(f"SELECT {each} {rest}" for each in self.parts))
        if style < 0.35:
            return self.statistics()
        if style < 0.45:
            return Case(self.select(self.kinds(2), Scope(), risky=True))
        text = ""
        if self.spends(0.2):
            kinds = ["i", *self.kinds()]
            text = f"WITH w AS ({self.query(kinds, Scope())}) "
            self.common["w"] = kinds
        text += self.query(self.kinds(4), Scope())
        return Case(text, is_ordered=bool(re.search(r"LIMIT \d+( OFFSET 2)?$", text)))
