//! The naive solver, against results that are worked out by hand.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

use arrow::array::{ArrayRef, AsArray, Int64Array, RecordBatch};
use arrow::datatypes::{DataType, Field, Int64Type, Schema};
use tenrel_plan::fixpoint::*;
use tenrel_plan::tensor::{Binary, Element, TensorType};
use tenrel_plan::*;
use tenrel_reference::Naive;

/// All its columns are `Int64`.
#[derive(Default)]
struct Program {
    fixpoint: Fixpoint,
    facts: Contents,
}

/// A variable is a letter.
struct Body {
    plan: Plan,
    clauses: Vec<Clause>,
}

fn variable(name: char) -> ColumnId {
    ColumnId::from_u32(name as u32 - 'a' as u32)
}

fn atom(relation: RelationId, arguments: &str) -> Atom {
    Atom { relation, arguments: arguments.chars().map(|name| (name != '_').then(|| variable(name))).collect() }
}

impl Body {
    fn of(atoms: &[(RelationId, &str)]) -> Self {
        let mut plan = Plan::default();
        ('a'..='z').for_each(|name| _ = plan.column(name, DataType::Int64));
        Self { plan, clauses: atoms.iter().map(|&(id, arguments)| Clause::Present(atom(id, arguments))).collect() }
    }

    /// A letter, or a digit.
    fn term(&mut self, term: char) -> ExprId {
        match term.to_digit(10) {
            Some(digit) => self.plan.literal(Literal::Int(digit.into()), DataType::Int64).unwrap(),
            None => self.plan.read(variable(term)),
        }
    }

    fn with(mut self, clause: impl FnOnce(&mut Self) -> Clause) -> Self {
        let clause = clause(&mut self);
        self.clauses.push(clause);
        self
    }

    fn equal(&mut self, name: char, a: char, op: Arithmetic, b: char) -> Clause {
        let value = Expr::Arithmetic(op, self.term(a), self.term(b));
        Clause::Equal(variable(name), self.plan.expr(value, DataType::Int64).unwrap())
    }

    fn assign(self, name: char, a: char, op: Arithmetic, b: char) -> Self {
        self.with(|body| body.equal(name, a, op, b))
    }

    fn test(self, a: char, op: Comparison, b: char) -> Self {
        self.with(|body| {
            let test = Expr::Compare(op, body.term(a), body.term(b));
            Clause::Test(body.plan.condition(test).unwrap())
        })
    }
}

impl Program {
    fn relation<const N: usize>(&mut self, merge: Merge, facts: &[[i64; N]]) -> RelationId {
        let schema = Arc::new(Schema::new(vec![Field::new("c", DataType::Int64, false); N]));
        let columns = (0..N).map(|at| Arc::new(Int64Array::from_iter_values(facts.iter().map(|row| row[at]))) as _);
        let facts = RecordBatch::try_new(schema.clone(), columns.collect()).unwrap();
        let id =
            self.fixpoint.relations.push(Relation { name: "r".into(), schema, merge, limit: None, is_result: true });
        self.facts[id].push(facts);
        id
    }

    fn rule(&mut self, action: Action, head: RelationId, values: &str, mut body: Body) {
        let values = values.chars().map(|term| body.term(term)).collect();
        let (name, span) = ("rule".into(), Some(3..7));
        self.fixpoint.rules.push(Rule { name, span, plan: body.plan, head, values, body: body.clauses, action });
    }

    fn rows(&self, relation: RelationId) -> Vec<Vec<i64>> {
        let mut rows = vec![];
        for batch in &Naive::default().solve(&self.fixpoint, self.facts.clone()).unwrap()[relation] {
            let row = |row| batch.columns().iter().map(|c| c.as_primitive::<Int64Type>().value(row)).collect();
            rows.extend((0..batch.num_rows()).map(row));
        }
        rows.sort();
        rows
    }

    fn error(&self, control: Control) -> Error {
        Naive { control: Arc::new(control) }.solve(&self.fixpoint, self.facts.clone()).unwrap_err()
    }
}

#[test]
fn closure_negation_and_repeated_variables() {
    let mut program = Program::default();
    let path = program.relation(Merge::Set, &[[1, 2], [2, 1], [2, 3], [3, 4]]);
    let [cyclic, sink] = [(); 2].map(|()| program.relation::<1>(Merge::Set, &[]));
    program.rule(Action::Derive, path, "xz", Body::of(&[(path, "xy"), (path, "yz")]));
    program.rule(Action::Derive, cyclic, "x", Body::of(&[(path, "xx")]));
    program.rule(Action::Derive, sink, "x", Body::of(&[(path, "_x")]).with(|_| Clause::Absent(atom(path, "x_"))));
    assert_eq!(program.rows(path), [[1, 1], [1, 2], [1, 3], [1, 4], [2, 1], [2, 2], [2, 3], [2, 4], [3, 4]]);
    assert_eq!(program.rows(cyclic), [[1], [2]]);
    assert_eq!(program.rows(sink), [[4]]);
}

#[test]
fn each_kind_of_merge() {
    let mut program = Program::default();
    let edge = program.relation(Merge::Set, &[[1, 2, 7], [1, 3, 1], [3, 2, 2], [2, 1, 1], [5, 6, 1]]);
    let distance = program.relation(Merge::Lattice(vec![Join::Min]), &[[1, 0]]);
    let step = Body::of(&[(distance, "xd"), (edge, "xyw")]).assign('e', 'd', Arithmetic::Add, 'w');
    program.rule(Action::Derive, distance, "ye", step);
    assert_eq!(program.rows(distance), [[1, 0], [2, 3], [3, 1]]);

    let matching = program.relation::<2>(Merge::Choice(vec![vec![0], vec![1]]), &[]);
    program.rule(Action::Derive, matching, "xy", Body::of(&[(edge, "xy_")]));
    assert_eq!(program.rows(matching), [[1, 2], [2, 1], [5, 6]]);

    let same = program.relation(Merge::Equivalence, &[[1, 2], [4, 4], [3, 2]]);
    assert_eq!(program.rows(same), [[1, 1], [1, 2], [1, 3], [2, 1], [2, 2], [2, 3], [3, 1], [3, 2], [3, 3], [4, 4]]);

    let bag = program.relation(Merge::Bag, &[[5]]);
    program.rule(Action::Derive, bag, "x", Body::of(&[(edge, "x__")]));
    assert_eq!(program.rows(bag), [[1], [1], [2], [3], [5], [5]]);
    program.rule(Action::Derive, bag, "x", Body::of(&[(bag, "x")]));
    assert_eq!(program.error(Control::default()).kind, ErrorKind::Unsupported);
}

#[test]
fn a_retired_row_derives_nothing_and_never_returns() {
    let mut program = Program::default();
    let number = program.relation(Merge::Set, &[[1], [2]]);
    program.rule(Action::Retire, number, "x", Body::of(&[(number, "x")]).test('x', Comparison::Equal, '2'));
    let next = Body::of(&[(number, "x")]).assign('y', 'x', Arithmetic::Add, '1').test('y', Comparison::Less, '9');
    program.rule(Action::Derive, number, "y", next);
    assert_eq!(program.rows(number), [[1]]);
}

#[test]
fn aggregates_of_groups_that_may_be_empty() {
    let mut program = Program::default();
    let (domain, sale) = (program.relation(Merge::Set, &[[1], [2]]), [[1, 5, 0], [1, 5, 1], [1, 2, 0], [3, 9, 0]]);
    let sale = program.relation(Merge::Set, &sale);
    let [count, sum, min] =
        [AggregateFunction::Count, AggregateFunction::Sum, AggregateFunction::Min].map(|function| {
            let (head, body) = (program.relation::<2>(Merge::Set, &[]), Body::of(&[(domain, "k"), (sale, "kv_")]));
            program.rule(Action::Aggregate(Reduction::Builtin(function)), head, "kv", body);
            head
        });
    assert_eq!(program.rows(count), [[1, 3], [2, 0]]);
    assert_eq!(program.rows(sum), [[1, 12], [2, 0]]);
    assert_eq!(program.rows(min), [[1, 2]]);
}

#[test]
fn a_series_a_model_and_either_way() {
    let mut program = Program::default();
    let square =
        crate::function(&[TensorType::new(Element::I64, [])], |graph, x| graph.binary(Binary::Multiply, x[0], x[0]));
    let body = Body::of(&[]).with(|body| {
        let argument = Argument::Scalars(vec![body.term('x')]);
        Clause::Equal(variable('z'), body.plan.apply(&square, vec![argument]).unwrap()[0])
    });
    let body = body.with(|body| {
        let (up, down) = (body.equal('y', 'x', Arithmetic::Add, '2'), body.equal('x', 'y', Arithmetic::Subtract, '2'));
        Clause::Either(vec![vec![up], vec![down]])
    });
    let head = program.relation::<2>(Merge::Set, &[]);
    let body = body.with(|body| Clause::Series { variable: variable('y'), count: body.term('3') });
    program.rule(Action::Derive, head, "xz", body);
    assert_eq!(program.rows(head), [[-2, 4], [-1, 1], [0, 0]]);
}

#[test]
fn a_division_sees_only_rows_that_pass_the_rest() {
    let mut program = Program::default();
    let (number, head) = (program.relation(Merge::Set, &[[0], [2]]), program.relation::<1>(Merge::Set, &[]));
    let divide = || Body::of(&[(number, "x")]).assign('y', '8', Arithmetic::Divide, 'x');
    program.rule(Action::Derive, head, "y", divide().test('x', Comparison::Greater, '0'));
    assert_eq!(program.rows(head), [[4]]);
    program.rule(Action::Derive, head, "y", divide());
    let error = program.error(Control::default());
    assert_eq!((error.kind, error.span), (ErrorKind::DivisionByZero, Some(3..7)));
}

#[derive(Debug, Default)]
struct Counter(AtomicI64);

impl BatchFunction for Counter {
    fn name(&self) -> &str {
        "counter"
    }

    fn call(&self, _: &[ArrayRef], rows: usize) -> Result<ArrayRef> {
        Ok(Arc::new(Int64Array::from_iter_values((0..rows).map(|_| self.0.fetch_add(1, Relaxed)))))
    }
}

#[test]
fn a_counter_counts_once_for_each_combination() {
    let mut program = Program::default();
    let numbered = program.relation(Merge::Set, &[[0, -1]]);
    let body = Body::of(&[(numbered, "x_")]).assign('y', 'x', Arithmetic::Add, '1').with(|body| {
        let call = Expr::Library(body.plan.library(Arc::new(Counter::default())), vec![]);
        Clause::Equal(variable('n'), body.plan.expr(call, DataType::Int64).unwrap())
    });
    program.rule(Action::Derive, numbered, "yn", body.test('x', Comparison::Less, '3'));
    assert_eq!(program.rows(numbered), [[0, -1], [1, 0], [2, 1], [3, 2]]);
}

#[test]
fn an_endless_program_stops_at_a_limit() {
    let mut program = Program::default();
    let number = program.relation(Merge::Set, &[[0]]);
    program.rule(Action::Derive, number, "y", Body::of(&[(number, "x")]).assign('y', 'x', Arithmetic::Add, '1'));
    assert_eq!(program.error(Control::with_memory_limit(10_000)).kind, ErrorKind::Limit);
    let cancelled = Control::default();
    cancelled.cancel();
    assert_eq!(program.error(cancelled).kind, ErrorKind::Cancelled);
    program.fixpoint.relations[number].limit = Some(3);
    assert_eq!(program.rows(number), [[0], [1], [2]]);
}
