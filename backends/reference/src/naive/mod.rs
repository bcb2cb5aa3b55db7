//! Naive evaluation of rules: in each round, a rule derives all that it can from all the rows that there are.

mod evaluate;
mod numbers;
mod order;
mod reduce;
mod scalar;
mod search;
mod table;

use std::collections::HashMap;
use std::sync::Arc;

use tenrel_plan::fixpoint::{Action, Contents, Fixpoint, Merge, RelationId, Rule, Solver, Stratum};
use tenrel_plan::{Control, Error, Result};

use self::search::Search;
use self::table::{Pending, Table};

/// Solves fixpoints a row at a time. It refuses rules that are queries, and bags that are recursive.
#[derive(Debug, Default)]
pub struct Naive {
    pub control: Arc<Control>,
}

type Tables<'a> = HashMap<RelationId, Table<'a>>;

impl Solver for Naive {
    fn solve(&self, fixpoint: &Fixpoint, mut facts: Contents) -> Result<Contents> {
        let mut tables = Tables::new();
        for stratum in fixpoint.strata() {
            for &id in &stratum.relations {
                let mut table = Table::new(&fixpoint.relations[id], &self.control);
                table.load(&std::mem::take(&mut facts[id]))?;
                tables.insert(id, table);
            }
            self.solve_stratum(fixpoint, &stratum, &mut tables)?;
        }
        let mut results = Contents::new();
        for (id, _) in fixpoint.relations.iter().filter(|(_, relation)| relation.is_result) {
            results[id] = tables[&id].batches()?;
        }
        Ok(results)
    }
}

impl Naive {
    fn solve_stratum(&self, fixpoint: &Fixpoint, stratum: &Stratum, tables: &mut Tables) -> Result<()> {
        let (mut adding, mut retiring) = (vec![], vec![]);
        for rule in stratum.rules.iter().map(|&position| &fixpoint.rules[position]) {
            let search = check_support(fixpoint, stratum, rule).and_then(|()| Search::new(rule, &self.control));
            let kind = if matches!(rule.action, Action::Retire) { &mut retiring } else { &mut adding };
            kind.push(search.map_err(|error| place(error, rule))?);
        }
        let changes = |tables: &Tables| stratum.relations.iter().map(|id| tables[id].changes()).sum::<usize>();
        apply(&mut retiring, tables, Table::retire)?;
        loop {
            let before = changes(tables);
            apply(&mut adding, tables, Table::take_in)?;
            apply(&mut retiring, tables, Table::retire)?;
            if changes(tables) == before || stratum.relations.iter().any(|id| tables[id].is_full()) {
                return Ok(());
            }
        }
    }
}

/// Runs all the rules, and only then changes their heads.
fn apply<'a>(
    searches: &mut [Search],
    tables: &mut Tables<'a>,
    change: fn(&mut Table<'a>, Pending<'a>) -> Result<()>,
) -> Result<()> {
    let mut found = HashMap::new();
    for search in searches {
        let rule = search.rule;
        let pending = found.entry(rule.head).or_insert_with(|| tables[&rule.head].pending());
        search.run(tables, pending).map_err(|error| place(error, rule))?;
    }
    found.into_iter().try_for_each(|(id, rows)| change(tables.get_mut(&id).expect("it was read above"), rows))
}

fn check_support(fixpoint: &Fixpoint, stratum: &Stratum, rule: &Rule) -> Result<()> {
    if matches!(rule.action, Action::Query(_)) {
        return Err(Error::unsupported("naive evaluation cannot run a rule that is a query"));
    }
    let head = &fixpoint.relations[rule.head];
    if matches!(head.merge, Merge::Bag) && rule.reads().any(|read| stratum.relations.contains(&read)) {
        return Err(Error::unsupported(format!("naive evaluation cannot solve the recursive bag {}", head.name)));
    }
    Ok(())
}

fn place(error: Error, rule: &Rule) -> Error {
    match &rule.span {
        Some(span) => error.at(span.clone()),
        None => error,
    }
}
