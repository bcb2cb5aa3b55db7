"""How long Datalog programs of many rules take on few facts, from the start of the process."""

import random
import tempfile
from pathlib import Path

from bench import machine, page
from bench.contenders import datalog
from bench.settings import Settings

NODES = (15, 100)


def program(rules: int, rng: random.Random) -> str:
    """Five rules for each relation, two of them recursive. Each has constants of its own, so none shares its code."""
    lines = [".decl edge, r0(a: number, b: number)", ".input edge", "r0(x, y) :- edge(x, y)."]
    for number in range(1, rules // 5 + 1):
        own, last, other = f"r{number}", f"r{number - 1}", f"r{rng.randrange(number)}"
        bodies = [
            f"{last}(x, y)",
            f"edge(y, x), !{other}(x, y)",
            f"{other}(x, z), edge(z, y)",
            f"{own}(x, z), edge(z, y)",
            f"{own}(x, z), {own}(w, y), edge(z, w)",
        ]
        lines.append(f".decl {own}(a: number, b: number)")
        lines += [
            f"{own}(x, y) :- {body}, (x + {rng.randrange(10**6)} * y) % {rng.randrange(7, 15)} < 3." for body in bodies
        ]
    del lines[-1]
    return "\n".join([*lines, f".printsize r{rules // 5}\n"])


def whole_process(rules: int, nodes: int, threads: int) -> str:
    rng = random.Random(1)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        edges = (f"{rng.randrange(nodes)}\t{rng.randrange(nodes)}\n" for _ in range(2 * nodes))
        (folder / "edge.facts").write_text("".join(edges))
        (folder / "rules.dl").write_text(program(rules, rng))
        [outcome] = datalog.finished(datalog.compare([datalog.tenrel(folder / "rules.dl", threads)], folder, runs=5))
    return page.duration(outcome.seconds)


def run(settings: Settings) -> str:
    rows = [
        [str(rules), *(whole_process(rules, nodes, settings.threads) for nodes in NODES)] for rules in (10, 100, 500)
    ]
    table = page.table(["Rules", *(f"Graph of {nodes} nodes" for nodes in NODES)], rows)
    return f"{table}\n\n{machine.conditions(settings.threads)}"
