import unittest
from decimal import Decimal

from bench import page
from bench.measure import BenchError, check, measure
from bench.settings import PAGE, ROOT


class Answers(unittest.TestCase):
    def test_rounding_is_no_difference(self):
        check("peer", [("AA", 7, 100.001)], [["AA", 7, Decimal(100)]], 1e-4)

    def test_every_other_difference_fails(self):
        want = [["AA", 1_000_000, 5.0]]
        for got in (
            [],
            want * 2,
            [["AA", 1_000_000]],
            [["UA", 1_000_000, 5.0]],
            [["AA", 1_000_001, 5.0]],
            [["AA", 1_000_000, 5.01]],
            [["AA", 1_000_000, None]],
            [["AA", 1_000_000, float("nan")]],
        ):
            with self.subTest(got), self.assertRaisesRegex(BenchError, "answers differ: peer"):
                check("peer", got, want, 1e-4)

    def test_warm_runs_are_checked_too(self):
        answers = iter([[[1]], [[1]], [[2]]])
        with self.assertRaises(BenchError):
            measure("peer", lambda: next(answers), 0)


class Page(unittest.TestCase):
    def test_only_the_named_section_changes(self):
        text = "a\n<!-- begin x -->old<!-- end x -->\n<!-- begin xy -->kept<!-- end xy -->"
        self.assertEqual(page.replace(text, "x", r"\1"), text.replace("old", "\n\n\\1\n\n"))

    def test_each_suite_has_one_section(self):
        suites = [file.stem for file in (ROOT / "bench/suites").glob("[!_]*.py")]
        self.assertCountEqual(page.sections(PAGE.read_text()), suites)

    def test_figures_keep_three_digits(self):
        figures = [page.figure(value) for value in (0, 0.012345, 1, 9.996, 12345.6)]
        self.assertEqual(figures, ["0", "0.0123", "1.00", "10.0", "12,346"])
