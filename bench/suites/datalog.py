"""Time and peak memory of whole Datalog programs, beside Ascent."""

from bench import facts, machine, page
from bench.contenders import datalog
from bench.settings import Settings

CASES = [
    ("Transitive closure", "closure", facts.closure),
    ("The same, on scattered ids", "closure", facts.sparse_closure),
    ("Same generation", "generation", facts.generation),
    ("Andersen's points-to", "andersen", facts.andersen),
    ("Shortest paths, a lattice", "distances", facts.distances),
    ("Triangles", "triangles", facts.triangles),
]


def run(settings: Settings) -> str:
    ascent, rows = datalog.ascent(), []
    for title, name, make in CASES:
        own = datalog.tenrel(datalog.PROGRAMS / f"{name}.dl", settings.threads)
        commands: list[datalog.Command] = [own, [ascent, name, "serial"], [ascent, name, "parallel"]]
        ours, *peers = datalog.finished(datalog.compare(commands, facts.folder(make), runs=3))
        times = [page.duration(outcome.seconds) for outcome in (ours, *peers)]
        gain = min(peer.seconds for peer in peers) / ours.seconds
        peaks = [f"{peak / 1e6:,.0f} MB" for peak in (ours.peak_bytes, min(peer.peak_bytes for peer in peers))]
        rows.append([title, f"{ours.size:,}", *times, f"{page.figure(gain)}x", *peaks])
    header = ["Program", "Tuples", "Tenrel", "Ascent, serial", "Ascent, parallel", "Gain", "Our peak", "Ascent's peak"]
    return f"{page.table(header, rows)}\n\n{machine.conditions(settings.threads, [datalog.ASCENT])}"
