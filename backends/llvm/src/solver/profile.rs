//! What each rule has cost, and the orders that it has run in.

use std::cmp::Reverse;
use std::fmt;
use std::time::Duration;

use itertools::Itertools;
use tenrel_plan::plural;

#[derive(Debug, Default)]
pub(super) struct Profile {
    rules: Vec<(String, Vec<Use>)>,
    /// While the solution waited. It is part of the rules' times.
    pub compile_time: Duration,
}

/// Of one order.
#[derive(Debug, Default)]
pub(super) struct Use {
    order: String,
    first_round: usize,
    pub runs: usize,
    pub rows: usize,
    pub time: Duration,
}

impl Profile {
    pub fn add_rule(&mut self, name: &str) -> usize {
        self.rules.push((name.into(), vec![]));
        self.rules.len() - 1
    }

    pub fn add_order(&mut self, rule: usize, order: String, first_round: usize) -> usize {
        let uses = &mut self.rules[rule].1;
        uses.push(Use { order, first_round, ..Use::default() });
        uses.len() - 1
    }

    pub fn used(&mut self, rule: usize, order: usize) -> &mut Use {
        &mut self.rules[rule].1[order]
    }
}

impl fmt::Display for Profile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let millis = |time: Duration| format!("{:.1} ms", time.as_secs_f64() * 1e3);
        let time = |uses: &[Use]| uses.iter().map(|used| used.time).sum::<Duration>();
        for (name, uses) in self.rules.iter().sorted_by_key(|(_, uses)| Reverse(time(uses))) {
            let rows = uses.iter().map(|used| used.rows).sum();
            writeln!(f, "{name}\n  {}, {}", millis(time(uses)), plural(rows, "tuple"))?;
            for Use { order, first_round, runs, rows, time } in uses.iter().filter(|used| !used.order.is_empty()) {
                let (runs, rows, order) = (plural(*runs, "run"), plural(*rows, "tuple"), order.replace('\n', "\n    "));
                writeln!(f, "  from round {first_round}, {runs}, {}, {rows}: {order}", millis(*time))?;
            }
        }
        write!(f, "compile time: {}", millis(self.compile_time))
    }
}
