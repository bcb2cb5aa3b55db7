//! Code for other processors, the cache, and what a running query does when things go wrong.

use std::sync::Arc;

use arrow::array::{ArrayRef, Float64Array, Int16Array, Int64Array, RecordBatch, StringViewArray, UInt8Array};
use tenrel_codegen::generate;
use tenrel_flow::Flow;
use tenrel_llvm::{Engine, Machine, Options};
use tenrel_plan::{Control, ErrorKind, Plan, Result, rewrite};

use crate::samples;
use crate::support::{Partitions, batch, options};

fn scoring() -> Result<Plan> {
    Ok(samples::all()?.remove(0).1)
}

#[test]
fn each_processor_gets_its_own_vector_instructions() -> Result<()> {
    let mut plan = scoring()?;
    // The layer is to stay whole, though one item of it is used.
    rewrite::optimize(&mut plan, |name| name != "drop_outputs")?;
    let flow = Flow::new(plan, tenrel_flow::Options::default())?;
    for (triple, cpu, features, wanted) in [
        ("x86_64-unknown-linux-gnu", "skylake-avx512", "+avx2,+avx512f", ["vfmadd", "zmm", "compress"]),
        ("x86_64-unknown-linux-gnu", "haswell", "+avx2", ["vfmadd", "ymm", "vperm"]),
        ("x86_64-unknown-linux-gnu", "x86-64", "", ["mulps", "xmm", "maxps"]),
        ("aarch64-apple-darwin", "apple-m1", "+neon", ["fmla", ".4s", "prfm"]),
    ] {
        let machine = Machine::new(triple, cpu, features);
        let assembly = machine.assembly(&generate(&flow, &flow.pipelines[0], machine.vectors)?.0)?;
        wanted.iter().for_each(|text| assert!(assembly.contains(text), "the code for {cpu} has no {text}"));
    }
    Ok(())
}

fn trips(distance: ArrayRef) -> RecordBatch {
    batch([
        Arc::new(UInt8Array::from(vec![0, 1])) as _,
        distance,
        Arc::new(Float64Array::from(vec![1.0, 2.0])) as _,
        Arc::new(StringViewArray::from(vec!["a", "b"])) as _,
    ])
}

/// The profile of one run.
fn profile(engine: &Arc<Engine>, batch: RecordBatch, options: &Options, control: Control) -> Result<String> {
    let mut execution =
        engine.prepare(scoring()?, options)?.run(vec![Arc::new(Partitions(vec![vec![batch]]))], control.into());
    execution.by_ref().try_for_each(|batch| batch.map(drop))?;
    Ok(execution.profile().to_string())
}

#[test]
fn code_is_compiled_once_for_each_tier() -> Result<()> {
    let (engine, batch) = (Engine::new(), trips(Arc::new(Int16Array::from(vec![200, 400]))));
    let first_pipeline = |disabled| -> Result<String> {
        let profile = profile(&engine, batch.clone(), &options(256, disabled), Control::default())?;
        assert!(
            profile.contains("rows in: 2, rows out: 1") && profile.contains("rows scored by layer: 1"),
            "{profile}"
        );
        Ok(profile.lines().nth(1).and_then(|line| line.rsplit(", ").next()).unwrap_or_default().to_owned())
    };
    assert_eq!(first_pipeline(&["quick_tier"])?, "optimized code");
    assert_eq!(first_pipeline(&[])?, "optimized code from the cache");
    assert_eq!(first_pipeline(&["vectorize", "quick_tier"])?, "optimized code");
    Ok(())
}

#[test]
fn a_source_that_breaks_its_word_is_not_read() {
    for distance in
        [Arc::new(Int64Array::from(vec![200, 400])) as ArrayRef, Arc::new(Int16Array::from(vec![None, Some(400)]))]
    {
        let error = profile(&Engine::new(), trips(distance), &Options::default(), Control::default()).unwrap_err();
        assert_eq!(error.message, "internal error: column 1 of a source is not as it was declared");
    }
}

#[test]
fn a_cancelled_query_stops() {
    let control = Control::default();
    control.cancel();
    let error =
        profile(&Engine::new(), trips(Arc::new(Int16Array::from(vec![200, 400]))), &Options::default(), control);
    assert_eq!(error.unwrap_err().kind, ErrorKind::Cancelled);
}
