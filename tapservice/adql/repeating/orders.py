"""Finds where a query depends on an order of rows that it leaves open, and works out the ORDER BY that settles it."""

from collections.abc import Callable, Iterator, Sequence

from tapservice.adql import names, tree
from tapservice.adql.context import Context
from tapservice.adql.repeating.ties import Prover, Tie, columns_of, window_keys
from tapservice.adql.tree import Expr, Query, Select, SortOrder, TableRef

_BY_POSITION = ("row_number", "ntile", "lag", "lead")
_FROM_FRAME = ("first_value", "last_value", "nth_value")
_MOST_KEYS = 12  # a longer list is not searched for keys that it could do without


def limit_fault(query: Query, prover: Prover, context: Context) -> str:
    """Say why TOP, LIMIT or OFFSET may keep other rows next time, if it may."""
    if query.limit == 0 or (not query.offset and (query.limit is None or _has_at_most(query, query.limit, prover))):
        return ""
    if isinstance(query, Select):
        outputs = [each.expr for each in query.outputs]
        given = query.sort_keys()
        if any(each.name == "rand" for each in tree.calls_in(*given)):  # which is refused itself; no key would help
            return ""
        added = _tie_breakers(query, given, lambda tie: all(map(tie.shares, outputs)), outputs, prover)
        keys = [_sort_key(each, query, context) for each in (*given, *added)]
    else:
        places = [each.by for each in query.order_by if isinstance(each.by, int)]
        places += [index for index in range(len(query.outputs)) if index not in places]
        keys = [_output_name(query, index) for index in places]
    if len(keys) == len(query.order_by):
        return ""
    clause = "OFFSET" if query.limit is None else "TOP or LIMIT"
    order = _order_by(keys, [each.order for each in query.order_by])
    if query.order_by:
        return f"Rows may tie in this order, and {clause} would then keep any of them. Write {order}."
    return f"Without ORDER BY, {clause} keeps whichever rows come first. Add {order}."


def window_fault(call: tree.Windowed, select: Select, prover: Prover, context: Context) -> str:
    """Say why a window function may give other values next time, if it may."""
    if not _counts_rows(call) and call.name not in _FROM_FRAME:
        return ""
    partition, order = window_keys(call)
    others = {each.key for each in tree.calls_in(*select.results()) if _counts_rows(each)} - {call.key}
    # Rows that are alike in all else may swap their values. Two windows might swap them in different ways.
    wanted = [*_window_inputs(select.results())] if _counts_rows(call) else [call.args[0]]

    def is_settled(tie: Tie) -> bool:
        return tie.is_one_row or (not (others and _counts_rows(call)) and all(map(tie.shares, wanted)))

    if is_settled(Tie(prover, select, (*partition, *order))):
        return ""
    cause = f"{call.name.upper()} depends on the order of rows that tie in its window."
    added = _tie_breakers(select, (*partition, *order), is_settled, wanted, prover)
    if not is_settled(Tie(prover, select, (*partition, *order, *added))):
        return f"{cause} These rows have no key, so compute each such function in a subquery of its own."
    keys = [_written(each, select, context) for each in (*order, *added)]
    return f"{cause} Within OVER, write {_order_by(keys, call.options.window.orders)}."


def _has_at_most(query: Query, count: int, prover: Prover) -> bool:
    if not isinstance(query, Select) or len(sources := query.sources()) != 1:
        return False
    if inner := sources[0].query:
        return (inner.limit is not None and inner.limit <= count) or _has_at_most(inner, count, prover)
    table = sources[0].table
    # The row count of a snapshot's view is only an average.
    is_counted = table and not prover.call_of(sources[0]) and not (table.is_view and table.stored_rows)
    return bool(table and is_counted and table.row_count <= count)


def _counts_rows(call: tree.Call) -> bool:
    if not isinstance(call, tree.Windowed):
        return False
    frame: tree.Frame | None = call.options.window.frame
    is_partial = frame and frame.counts_rows and any(not end.side or end.offset is not None for end in frame[1:])
    return call.name in _BY_POSITION or bool(is_partial)


def _window_inputs(exprs: Sequence[Expr]) -> Iterator[Expr]:
    """Yield the largest parts that hold no window function."""

    def parts(expr: Expr) -> Sequence[Expr]:
        return expr.children if any(isinstance(each, tree.Windowed) for each in tree.calls_in(expr)) else ()

    return (each for each in tree.walk(*exprs, parts=parts) if not (isinstance(each, tree.Windowed) or parts(each)))


def _tie_breakers(
    select: Select, given: Sequence[Expr], is_settled: Callable[[Tie], bool], wanted: Sequence[Expr], prover: Prover
) -> list[Expr]:
    """Return a few more values to sort by: keys if there are any, and else the `wanted` values themselves."""

    def suffice(more: Sequence[Expr]) -> bool:
        return is_settled(Tie(prover, select, (*given, *more)))

    tie = Tie(prover, select, given)
    if is_settled(tie):
        return []
    keys = select.group_by or [each for source in select.sources() for each in _key_columns(source, prover)]
    if select.distinct:  # it can be sorted only by what it selects
        keys = [each for each in keys if any(each.key == output.expr.key for output in select.outputs)]
    candidates = keys if suffice(keys) else [*keys, *wanted]
    added = list({each.key: each for each in candidates if not tie.shares(each)}.values())
    for each in added[::-1] if len(added) <= _MOST_KEYS else ():
        if suffice(fewer := [other for other in added if other is not each]):
            added = fewer
    return added


def _key_columns(source: TableRef, prover: Prover) -> list[Expr]:
    """Return the columns that are likely to be a key, or part of one."""
    if keys := prover.keys_of(source):
        return keys[0]
    call = prover.call_of(source)
    inner = call.queries.get(call.function.extends) if call else source.query
    if not isinstance(inner, Select):
        return []
    inner_keys = inner.group_by or [each for part in inner.sources() for each in _key_columns(part, prover)]
    wanted = {each.key for each in inner_keys}
    named = {each.name for each in inner.outputs if each.expr.key in wanted and not each.is_hidden}
    return [each for each in columns_of(source) if each.meta.name in named]


def _order_by(keys: Sequence[str], orders: Sequence[SortOrder]) -> str:
    directions = [" DESC" * each.descending + " NULLS FIRST" * each.nulls_first for each in orders]
    return "ORDER BY " + ", ".join(key + "".join(directions[n : n + 1]) for n, key in enumerate(keys))


def _sort_key(expr: Expr, select: Select, context: Context) -> str:
    index = next((n for n, each in enumerate(select.outputs) if each.expr.key == expr.key and not each.is_hidden), None)
    if index is None or (isinstance(expr, tree.ColumnRef) and select.outputs[index].name == expr.meta.name):
        return _written(expr, select, context)
    return _output_name(select, index)


def _output_name(query: Query, index: int) -> str:
    output = query.outputs[index]
    is_clear = output.named and sum(each.name.lower() == output.name.lower() for each in query.outputs) == 1
    return names.as_listed(output.name) if is_clear else str(index + 1)


def _written(expr: Expr, select: Select, context: Context) -> str:
    if not isinstance(expr, tree.ColumnRef):
        return " ".join(context.text[slice(*expr.span)].split())
    name, label = expr.meta.name, expr.source.label
    is_shadowed = any(each.name.lower() == name.lower() and each.expr.key != expr.key for each in select.outputs)
    needs_table = label and (is_shadowed or select.sources() != [expr.source])
    return f"{names.as_listed(label)}.{names.as_listed(name)}" if needs_table else names.as_listed(name)
