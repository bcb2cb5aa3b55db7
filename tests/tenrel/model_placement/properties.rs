//! Random queries with models in many places. No rewrite may change an answer, or add an error.

use fastrand::Rng;

use super::*;

fn pick<'a>(random: &mut Rng, options: &[&'a str]) -> &'a str {
    options[random.usize(..options.len())]
}

/// Every relation has the columns `id`, which is unique, and `k`, `x` and `m`.
struct Generator(Rng);

impl Generator {
    fn call(&mut self, of: &str) -> String {
        let calls = [
            "net(#x, #k)",
            "net(#x, #k)",
            "deep(#x, #k)",
            "net(#k, 1)",
            "pair(#x, #k)[2]",
            "risky(#x, #k % 3)",
            "risky(#m, #k % 4)",
        ];
        pick(&mut self.0, &calls).replace('#', of)
    }

    fn value(&mut self, of: &str) -> String {
        match self.0.usize(..8) {
            0..3 => self.call(of),
            3 => format!("CASE WHEN {} THEN {} END", self.condition(of), self.call(of)),
            4 => format!("coalesce({}, {})", self.call(of), self.call(of)),
            5 => format!("{} + {of}m", self.call(of)),
            _ => format!("{of}m"),
        }
    }

    fn condition(&mut self, of: &str) -> String {
        let cheap =
            ["#k % 4 < 3", "#k < 30", "#k <> 0", "100 / #k > 1", "#m > 0", "#m IS NULL", "concat('', #k) ~ '[1-5]'"];
        match self.0.usize(..8) {
            0..4 => pick(&mut self.0, &cheap).replace('#', of),
            4..7 => format!("{} > -5", self.call(of)),
            _ => format!("({} OR {})", self.condition(of), self.condition(of)),
        }
    }

    fn conditions(&mut self, of: &str) -> String {
        (0..self.0.usize(1..4)).map(|_| self.condition(of)).collect::<Vec<_>>().join(" AND ")
    }

    fn relation(&mut self, depth: usize) -> String {
        if depth == 0 {
            return pick(
                &mut self.0,
                &["SELECT id, k, x, n * 1e0 AS m FROM f", "SELECT k AS id, k, y AS x, y AS m FROM d"],
            )
            .into();
        }
        let (a, value) = (self.relation(depth - 1), self.value("a."));
        let select = format!("SELECT a.id, a.k, a.x, {value} AS m FROM ({a}) a");
        let other = |this: &mut Self| {
            let depth = this.0.usize(..depth.min(2));
            format!("SELECT * FROM ({}) WHERE id < {}", this.relation(depth), pick(&mut this.0, &["10", "60", "100"]))
        };
        match self.0.usize(..9) {
            0 => select,
            1..3 => format!("{select} WHERE {}", self.conditions("a.")),
            3 => format!(
                "{select} ORDER BY {}, a.id LIMIT 40 OFFSET 2",
                pick(&mut self.0, &["a.k", "m", "net(a.x, a.k)"])
            ),
            4 => {
                let test = pick(&mut self.0, &["IN", "NOT IN"]);
                format!("{select} WHERE {} AND a.k {test} (SELECT k FROM ({}))", self.condition("a."), other(self))
            }
            5 => format!("SELECT k AS id, k, k * 1e0 AS x, sum({value}) AS m FROM ({a}) a GROUP BY k"),
            _ => {
                let (kind, b) = (pick(&mut self.0, &["", "", "LEFT", "RIGHT", "FULL"]), other(self));
                let on = if self.0.bool() { self.condition("b.") } else { "true".into() };
                format!(
                    "SELECT coalesce(a.id, -1 - b.id) AS id, b.k, a.x, {value} + {} AS m FROM ({a}) a {kind} JOIN ({b}) b ON a.k = b.id AND {on}",
                    self.value("b.")
                )
            }
        }
    }
}

#[test]
fn placing_models_changes_no_answer() {
    let (session, mut answered) = (&tables(), 0);
    rows(session, "DELETE FROM f WHERE id >= 600").unwrap();
    let seeds = std::env::var("TENREL_TEST_SEEDS").map_or(20, |seeds| seeds.parse().unwrap());
    for seed in 0..seeds {
        let mut generator = Generator(Rng::with_seed(seed));
        let sql = generator.relation(1 + seed as usize % 3);
        let one = ALL.split(", ").nth(generator.0.usize(..6)).unwrap();
        let before = match sorted(session, "compiled", ALL, &sql) {
            Ok(before) => before,
            Err(error) if matches!(error.kind(), Data | DivisionByZero) => continue,
            Err(error) => panic!("{error}\nin: {sql}"),
        };
        for disabled in ["", one] {
            let after = sorted(session, "compiled", disabled, &sql);
            assert!(
                after.as_ref().is_ok_and(|after| *after == before),
                "{:?} without [{disabled}]: {sql}",
                after.err()
            );
        }
        // It scores before joins and limits, so it may fail on rows that those drop.
        if let Ok(expected) = sorted(session, "interpreted", "", &sql) {
            assert!(before == expected, "the engines differ: {sql}");
            answered += 1;
        }
    }
    assert!(answered > seeds / 3, "only {answered} of {seeds} queries have an answer");
}
