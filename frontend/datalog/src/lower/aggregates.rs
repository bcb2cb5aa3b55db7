//! An aggregate becomes a relation from the outer variables that it reads to its value, and a second relation, its
//! *domain*, with the values that the outer body gives those variables.

use itertools::Itertools;
use tenrel_plan::fixpoint::{Action, Reduction};
use tenrel_plan::{AggregateFunction, Result};

use super::{RuleLowering, calls};
use crate::Dialect;
use crate::dialect::Kind;
use crate::rules::{Aggregate, Goal, Grounding, Operator, Role, Var, Variable, Vars, slice};
use crate::syntax::ast::{Intrinsic, Reducer};

impl RuleLowering<'_, '_> {
    /// Puts an atom in place of each aggregate. `context` binds what `body` reads of the scope around it.
    pub(super) fn replace_aggregates(&mut self, context: &[Goal], body: &mut Vec<Goal>) -> Result<()> {
        while body.iter().any(|goal| matches!(goal, Goal::Aggregate(_))) {
            let mut others = [context, body].concat();
            let order = Grounding::of(&others, &Vars::new(), &self.variables).order;
            let first = order.into_iter().find(|&position| matches!(others[position], Goal::Aggregate(_)));
            let position = first.ok_or_else(|| self.too_entangled())?;
            let Goal::Aggregate(aggregate) = others.remove(position) else { break };
            others.retain(|goal| !matches!(goal, Goal::Aggregate(_)));
            let replacement = self.aggregate(*aggregate, &others)?;
            let position = position - context.len();
            body.splice(position..=position, replacement);
        }
        Ok(())
    }

    fn too_entangled(&self) -> tenrel_plan::Error {
        let error = self.span.unsupported("an aggregate here needs values that only the rule's own recursion gives");
        error.with_help("bind them in the aggregate by an atom of a relation that is not part of the recursion")
    }

    fn fresh(&mut self, kind: Kind) -> Var {
        self.variables.push(Variable::subterm(self.span, kind))
    }

    /// The goals that give its result. `others` are the rest of the outer body.
    fn aggregate(&mut self, aggregate: Aggregate, others: &[Goal]) -> Result<Vec<Goal>> {
        let is_distinct = self.takes_distinct_values(&aggregate);
        let Aggregate { result, reducer, target, initial, mut body, outer } = aggregate;
        let key = outer.iter().copied().collect_vec();
        let mut domain = vec![];
        if !key.is_empty() {
            let source = slice(others, &outer, &self.variables).ok_or_else(|| self.too_entangled())?;
            domain.push(Goal::Present(self.derived("domain", key.clone(), source)?));
        }
        if is_distinct || body.iter().any(|goal| matches!(goal, Goal::Aggregate(_))) {
            let context = self.earlier_context(&domain, others, &body, &outer)?;
            self.replace_aggregates(&context, &mut body)?;
            if is_distinct {
                let named =
                    body.iter().flat_map(Goal::vars).filter(|&var| matches!(self.variables[var].role, Role::Named(_)));
                let columns = key.iter().copied().chain(named).chain(target).unique().collect();
                body = vec![Goal::Present(self.derived("values", columns, [context, body].concat())?)];
            }
        }

        let kind = target.map_or(Kind::Number, |target| self.variables[target].kind);
        let builtin = |function, taken, given| (Reduction::Builtin(function), taken, given);
        let (reduction, taken, given) = match reducer {
            Reducer::Count => builtin(AggregateFunction::Count, kind, Kind::WideNumber),
            Reducer::Sum if kind.is_float() => builtin(AggregateFunction::Sum, Kind::WideFloat, Kind::WideFloat),
            Reducer::Sum if self.program.values.dialect == Dialect::Sql => builtin(AggregateFunction::Sum, kind, kind),
            Reducer::Sum => builtin(AggregateFunction::Sum, kind, Kind::WideNumber),
            Reducer::Mean => builtin(AggregateFunction::Average, Kind::WideFloat, Kind::WideFloat),
            Reducer::Min => builtin(AggregateFunction::Min, kind, kind),
            Reducer::Max => builtin(AggregateFunction::Max, kind, kind),
            Reducer::Functor(callee) => {
                let given = self.variables[result].kind;
                let initial = initial.and_then(|initial| key.iter().position(|&var| var == initial));
                (Reduction::Function(calls::reduction(&callee, kind, initial, self.program.values)?), kind, given)
            }
        };
        let (argument, reduced) = (self.fresh(taken), self.fresh(given));
        body.push(target.map_or(Goal::Value(argument, 1), |target| self.conversion(argument, target)));
        let atom = self.helper("aggregate", [&key[..], &[reduced]].concat(), &domain);
        let mut head = atom.clone();
        head.arguments[key.len()] = argument;
        self.emit(head, [domain, body].concat(), &outer, Action::Aggregate(reduction))?;
        Ok(vec![Goal::Present(atom), self.conversion(result, reduced)])
    }

    fn conversion(&self, to: Var, from: Var) -> Goal {
        let stored = |var: Var| self.program.values.dialect.stored_type(self.variables[var].kind);
        match stored(to) == stored(from) {
            true => Goal::Compare(tenrel_plan::Comparison::Equal, to, from, self.span),
            false => Goal::Apply(to, Operator::Convert, vec![from]),
        }
    }

    /// Soufflé takes a value for each row of a single atom. Of any larger body, it takes one for each way to give
    /// values to the named variables, so that there a wildcard multiplies nothing.
    fn takes_distinct_values(&self, aggregate: &Aggregate) -> bool {
        let atoms =
            aggregate.body.iter().filter_map(|goal| if let Goal::Present(atom) = goal { Some(atom) } else { None });
        let multiplies =
            |goal: &Goal| matches!(goal, Goal::Aggregate(_) | Goal::Apply(_, Operator::Intrinsic(Intrinsic::Range), _));
        let is_single = atoms.clone().count() == 1
            && atoms.clone().all(|atom| atom.arguments.iter().all_unique())
            && !aggregate.body.iter().any(multiplies);
        let mut bound = aggregate
            .body
            .iter()
            .filter(|goal| matches!(goal, Goal::Present(_) | Goal::Construct(..)))
            .flat_map(Goal::vars);
        !matches!(aggregate.reducer, Reducer::Min | Reducer::Max)
            && !is_single
            && bound.any(|var| self.variables[var].role == Role::Wildcard)
    }

    /// What an aggregate reads must be complete, so its own helpers cannot use a domain that recursion still adds to.
    /// They then cover more values of `outer` than are needed.
    fn earlier_context(&mut self, domain: &[Goal], others: &[Goal], body: &[Goal], outer: &Vars) -> Result<Vec<Goal>> {
        if !self.is_recursive(domain) {
            return Ok(domain.to_vec());
        }
        let own = Grounding::of(body, &Vars::new(), &self.variables);
        if own.order.len() == body.len() && outer.is_subset(&own.bound) {
            return Ok(vec![]);
        }
        let earlier =
            others.iter().filter(|goal| !self.is_recursive(std::slice::from_ref(goal))).cloned().collect_vec();
        let source = slice(&earlier, outer, &self.variables).ok_or_else(|| self.too_entangled())?;
        Ok(vec![Goal::Present(self.derived("domain", outer.iter().copied().collect(), source)?)])
    }
}
