//! Programs that take and give Arrow batches, and call what their environment has.

use std::path::Path;
use std::sync::Arc;

use arrow::array::*;
use arrow::datatypes::{DataType, Int64Type};
use tenrel_datalog::{Dialect, Environment, Functor, Options, Program, Sources};
use tenrel_plan::fixpoint::Solver;
use tenrel_plan::{BatchFunction, Result};
use tenrel_reference::{Naive, Reference};

use crate::{options, outcome};

#[derive(Debug)]
struct Function(fn(&[ArrayRef]) -> ArrayRef);

impl BatchFunction for Function {
    fn name(&self) -> &str {
        "function"
    }

    fn call(&self, arguments: &[ArrayRef], _: usize) -> Result<ArrayRef> {
        Ok(self.0(arguments))
    }
}

fn integers(array: &ArrayRef) -> impl Iterator<Item = i64> {
    array.as_primitive::<Int64Type>().values().iter().copied()
}

fn gcd(a: i64, b: i64) -> i64 {
    if b == 0 { a } else { gcd(b, a % b) }
}

struct Library;

impl Environment for Library {
    fn functor(&self, name: &str) -> Result<Option<Functor>> {
        let batch =
            |parameters, result, call| Functor::Batch { function: Arc::new(Function(call)), parameters, result };
        Ok(Some(match name {
            "gcd" => batch(vec![DataType::Int64; 2], DataType::Int64, |pair| {
                Arc::new(Int64Array::from_iter_values(
                    integers(&pair[0]).zip(integers(&pair[1])).map(|(a, b)| gcd(a, b)),
                ))
            }),
            "median" => batch(vec![DataType::new_list(DataType::Int64, true)], DataType::Int64, |lists| {
                let middle = |list: ArrayRef| integers(&list).nth(list.len() / 2);
                Arc::new(lists[0].as_list::<i32>().iter().map(|list| middle(list?)).collect::<Int64Array>())
            }),
            "shout" => batch(vec![DataType::Utf8], DataType::Utf8, |texts| {
                let shout = |text: &str| (text != "hush").then(|| text.to_uppercase());
                Arc::new(texts[0].as_string::<i32>().iter().map(|text| shout(text?)).collect::<StringArray>())
            }),
            "mix" => {
                let statement = "mix(v DOUBLE[2], k BIGINT) RETURNS DOUBLE[1] LANGUAGE tensor AS 'v[:1] / v[1:] + k'";
                Functor::Model(tenrel_tensor::define(statement, &|_| None, &[], &Reference)?.into())
            }
            _ => return Ok(None),
        }))
    }
}

fn run(text: &str) -> String {
    let [wide, narrow] = [Dialect::Sql, Dialect::Souffle].map(|dialect| {
        outcome(text, &Options { environment: &Library, ..options(dialect) }, Path::new("."))
            .unwrap_or_else(|error| error)
    });
    assert_eq!(wide, narrow);
    wide
}

#[test]
fn functors_see_plain_values() {
    assert_eq!(run(r#".decl s, r(x: symbol) .output r s("a"). s("hush"). r(@shout(x)) :- s(x)."#), "A");
    let records =
        r#".type P = [a: symbol, b: number] .functor shout(P): P .decl r(p: P) .output r r(@shout(["x, y", 1]))."#;
    assert_eq!(run(records), "[X, Y, 1]");
    assert_eq!(run(".decl r(x: number) .output r r(@gcd(1))."), "1: «gcd» `@gcd` takes 2 arguments, not 1");
    assert_eq!(run(".decl r(x: symbol) r(@shout(1))."), "1: «1» this is a number, but `@shout` takes a symbol");
}

#[test]
fn a_model_is_a_functor() {
    assert_eq!(
        run(".decl r(x: number, y: float) .output r r(x, y) :- x = range(1, 6, 2), y = @mix(x, 2.0, 10), y > 11."),
        "3 11.5; 5 12.5"
    );
}

#[test]
fn functions_reduce_groups_and_join_lattices() {
    let facts = ".decl k(k: number) .decl v(k: number, v: number) k(1). k(2). v(1, 12). v(1, 30). v(1, 18). .output r";
    let by_key = |aggregate| run(&format!("{facts} .decl r(k: number, v: number) r(k, {aggregate}) :- k(k)."));
    assert_eq!(by_key("@@gcd x : k * 4, { v(k, x) }"), "1 2; 2 8");
    assert_eq!(by_key("@@median x : { v(k, x) }"), "1 18");
    let lattice = ".type D = number .lattice D<> { Lub -> @gcd(_, _) } .decl r(k: number, v: D<>) r(k, x) :- v(k, x).";
    assert_eq!(run(&format!("{facts} {lattice}")), "1 6");
}

#[test]
fn rows_enter_and_leave_as_arrow() {
    let text =
        ".type P = [s: symbol, n: number] .decl t(s: symbol, n: number) .decl r(p: P, n: float) .input t .output r
        r([s, n], to_float(n) / 2) :- t(s, n).";
    let options = options(Dialect::Sql);
    let program = Program::compile(&mut Sources::from_text(text).unwrap(), &options).unwrap();
    let (input, output) = (program.inputs().remove(0), program.outputs().remove(0));
    let table = |number: Option<i16>| {
        let columns: [ArrayRef; 2] =
            [Arc::new(StringArray::from(vec!["a]"])), Arc::new(Int16Array::from(vec![number]))];
        program.encode(input.relation, &RecordBatch::try_from_iter(["x", "y"].into_iter().zip(columns)).unwrap())
    };
    assert_eq!(table(None).unwrap_err().message, "the attribute `n` of `t` cannot be NULL");
    let mut facts = program.facts();
    facts[input.relation].push(table(Some(3)).unwrap());
    let results = Naive { control: options.control }.solve(program.fixpoint(), facts).unwrap();
    let columns: Vec<ArrayRef> =
        vec![Arc::new(StringViewArray::from(vec![r#"["a]", 3]"#])), Arc::new(Float64Array::from(vec![1.5]))];
    let expected = RecordBatch::try_new(output.schema, columns).unwrap();
    assert_eq!(program.decode(output.relation, &results[output.relation][0]).unwrap(), expected);
}
