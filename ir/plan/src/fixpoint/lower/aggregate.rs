//! A rule that aggregates, on the groups that SQL uses.

use arrow::datatypes::DataType;
use itertools::Itertools;

use super::{Lowered, Lowering, Scanned};
use crate::fixpoint::{Clause, Reduction, Variant};
use crate::*;

impl Lowering<'_> {
    /// Adds a row with no argument for each row of the domain, so that each has a group.
    fn add_domain(&mut self, variant: &Variant, columns: Vec<ColumnId>) -> Result<Vec<ColumnId>> {
        let (domain, version) = (variant.atom(0)?.relation, variant.versions[0]);
        let (mut input, mut own) = self.lowered.plan.scan_relation(
            &self.fixpoint.relations[domain],
            version,
            variant.statistics.rows(domain, version),
        );
        self.lowered.sources.push(Scanned::Relation(domain, version));
        // The only absent atom that can be of this stratum is that of the domain's tombstones.
        for (clause, written) in variant.body.rule.body.iter().enumerate() {
            if let Clause::Absent(atom) = written
                && variant.statistics.grows(atom.relation)
            {
                let lookup = self.lookup(atom, variant.member_index(clause, atom, |_| true), Version::All, false);
                let access = Access::Check { lookup: Lookup { keys: own.clone(), ..lookup }, is_wanted: false };
                input = self.lowered.plan.rel(Rel::Access { input, access })?;
            }
        }
        let plan = &mut self.lowered.plan;
        let null = plan.literal(Literal::Null, plan[columns[own.len()]].data_type.clone())?;
        let argument = *own.push_mut(plan.column_for("argument", null));
        let padded = plan.rel(Rel::Map { input, columns: vec![(argument, null)] })?;
        let joined = columns
            .iter()
            .map(|&column| plan.column(plan[column].name.clone(), plan[column].data_type.clone()))
            .collect_vec();
        self.add(|input| Rel::Union { inputs: vec![(input, columns), (padded, own)], columns: joined.clone() })?;
        Ok(joined)
    }

    /// With a function of the user's, the plan returns each key and argument.
    pub(super) fn aggregate(mut self, variant: &Variant, reduction: &Reduction) -> Result<Lowered> {
        use AggregateFunction::{Count, Sum};
        let rule = &variant.body.rule;
        let fields = self.fixpoint.relations[rule.head].schema.fields();
        let mut columns = self.project(fields, &rule.values)?;
        if columns.len() > 1 && matches!(reduction, Reduction::Function(_) | Reduction::Builtin(Count | Sum)) {
            columns = self.add_domain(variant, columns)?;
        }
        let &Reduction::Builtin(function) = reduction else { return self.finish(columns) };
        let mut values = self.reads(&columns);
        let (argument, result) =
            values.pop().zip(fields.last()).ok_or_else(|| Error::internal("an aggregate has no argument"))?;
        let (plan, data_type) = (&mut self.lowered.plan, result.data_type());
        let argument = if data_type.is_floating() { plan.cast(argument, data_type.clone())? } else { argument };
        let keys = values.iter().map(|&key| (plan.column_for("key", key), key)).collect_vec();
        let folded = plan.column(result.name(), data_type.clone());
        let mut values = keys.iter().map(|key| key.0).chain([folded]).map(|column| plan.read(column)).collect_vec();
        if function == Sum {
            let zero = if data_type.is_floating() { Literal::float(0.0) } else { Literal::Int(0) };
            let (sum, zero) = (values[keys.len()], plan.literal(zero, data_type.clone())?);
            let branches = vec![(plan.expr(Expr::IsNull(sum), DataType::Boolean)?, zero)];
            values[keys.len()] = plan.expr(Expr::Case { branches, otherwise: sum }, data_type.clone())?;
        }
        self.nullable.insert(folded);
        let aggregates = vec![(folded, Aggregate { function, argument, distinct: false })];
        self.add(|input| Rel::Aggregate { input, keys, aggregates })?;
        self.derive(rule.head, &values)
    }
}
