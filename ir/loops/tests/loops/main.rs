//! The builder, the printer and the verifier of `loops`.

use tenrel_loops::{Code, Module, Scalar, Value};

fn module(body: impl FnOnce(&Code, Value, Value) -> Value) -> Module {
    let (code, [data, count]) = Code::new("f", [Scalar::Ptr, Scalar::I64]);
    let mut module = Module::default();
    module.functions.push(code.finish(body(&code, data, count)));
    module
}

#[test]
fn counts_positive_floats() {
    let module = module(|code, data, count| {
        let total = code.var(code.index(0));
        code.for_step(0, count, 8, |index, this_loop| {
            let positive = code.gt(code.load(Scalar::F32.by(8), code.item(data, index, 4)), 0.0);
            code.if_rarely(code.not(code.any(positive)), || code.continue_loop(this_loop));
            code.update(total, |total| code.add(total, code.count(positive)));
        });
        code.get(total)
    });
    assert_eq!(module.verify(), Ok(()));
    insta::assert_snapshot!(module);
}

#[test]
fn what_is_known_is_folded() {
    let module = module(|code, _, count| {
        let wrapped = code.add(code.int(Scalar::I8, 127), 1);
        code.if_then(code.and(code.eq(count, 0), code.gt(wrapped, 0)), || code.ret(code.index(1)));
        code.select(code.is_nan(code.float(Scalar::F64, f64::NAN)), code.mul(code.add(count, 0), 1), 7)
    });
    assert_eq!(module.to_string(), "function f(v0: ptr, v1: i64)\n  v6: bool = equal v1, 0\n  return v1\n");
}

#[test]
fn the_verifier_finds_a_value_outside_its_block() {
    let module = module(|code, _, count| {
        let mut inner = count;
        code.if_then(code.gt(count, 0), || inner = code.mul(count, count));
        inner
    });
    assert_eq!(module.verify().unwrap_err(), "in f: v4 is used outside its block, or before its definition");
}

#[test]
fn the_verifier_finds_mixed_types() {
    let module = module(|code, data, count| code.add(count, code.load(Scalar::I32, data)));
    assert_eq!(module.verify().unwrap_err(), "in f: types do not fit in `v3: i64 = add v1, v2`");
}

#[test]
fn the_verifier_finds_a_jump_into_a_finished_loop() {
    let module = module(|code, _, count| {
        let mut finished = None;
        code.for_step(0, count, 1, |_, id| finished = Some(id));
        finished.into_iter().for_each(|id| code.break_loop(id));
        count
    });
    assert_eq!(module.verify().unwrap_err(), "in f: loop0 is left from outside it");
}
