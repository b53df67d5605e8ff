"""Writing an expression as Σ g_i(t) F_i(x), so that each F_i is assembled once."""

from fcn_fem.model.expressions.tree import ONE, ZERO, Node, apply

MOST_TERMS = 32  # beyond this, evaluating the whole expression each step is cheaper
Products = list[tuple[Node, Node]]


def separate(node: Node) -> tuple[Products, Node | None]:
    """The pairs (g_i, F_i), and whatever part of the sum does not separate."""
    whole = _products(node)
    if whole is not None:
        return [(g, f) for g, f in whole if ZERO not in (g, f)], None
    products: Products = []
    rest = []
    for term in node.arguments if node.operation == "+" else [node]:
        if (found := _products(term)) is None or len(products) + len(found) > MOST_TERMS:
            rest.append(term)
        else:
            products += found
    return _collected(products), apply("+", *rest) if rest else None


def _products(node: Node) -> Products | None:
    if "t" not in node.variables:
        return [(ONE, node)]
    if node.variables == {"t"}:
        return [(node, ONE)]
    is_choice = node.operation == "where"
    parts = [_products(argument) for argument in node.arguments[is_choice:]]
    known = [part for part in parts if part is not None]
    if len(known) < len(parts):
        return None
    products: Products | None = None
    match node.operation, known:
        case "+", _:
            products = [pair for part in known for pair in part]
        case "negative", [a]:
            products = [(g, apply("negative", f)) for g, f in a]
        case "*", [a, b]:
            products = [(_times(g, h), _times(e, f)) for g, e in a for h, f in b]
        case "/", [a, [(h, f)]]:
            products = [(apply("/", g, h), apply("/", e, f)) for g, e in a]
        case "**", [[(g, f)], _] if (n := node.arguments[1]).operation == "number":
            products = [(apply("**", g, n), apply("**", f, n))] if n.value % 1 == 0 else None
        case "where", [a, b]:
            products = _chosen(node.arguments[0], a, b)
    if products is None or len(products := _collected(products)) > MOST_TERMS:
        return None
    return products


def _chosen(test: Node, a: Products | None, b: Products | None) -> Products | None:
    """`a` where `test` holds and `b` elsewhere. Neither is evaluated where it is not chosen."""
    if a is None or b is None or len(a) + len(b) > MOST_TERMS:
        return None
    a, b = ([(g, f) for g, f in side if f != ZERO] for side in (a, b))
    if test.variables == {"t"}:
        on = [(apply("where", test, g, ZERO), f) for g, f in a]
        return on + [(apply("where", test, ZERO, g), f) for g, f in b]
    if "t" not in test.variables:
        on = [(g, apply("where", test, f, ZERO)) for g, f in a]
        return on + [(g, apply("where", test, ZERO, f)) for g, f in b]
    if test.operation == "and":
        return _chosen(test.arguments[0], _chosen(test.arguments[1], a, b), b)
    if test.operation == "or":
        return _chosen(test.arguments[0], a, _chosen(test.arguments[1], a, b))
    return None


def _times(a: Node, b: Node) -> Node:
    return b if a == ONE else a if b == ONE else apply("*", a, b)


def _collected(products: Products) -> Products:
    """The same sum, with one term for each distinct factor of time."""
    shapes: dict[Node, list[Node]] = {}
    for g, f in products:
        shapes.setdefault(g, []).append(f)
    return [(g, apply("+", *parts)) for g, parts in shapes.items()]
