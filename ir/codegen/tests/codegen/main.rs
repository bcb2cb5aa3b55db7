//! The loops that pipelines become. `tenrel-llvm` tests what they compute.

#[path = "../../../plan/tests/plan/samples.rs"]
mod samples;

use tenrel_codegen::{Vectors, generate};
use tenrel_flow::{Flow, Options};
use tenrel_plan::{Result, rewrite};

#[test]
fn longest_pipelines() -> Result<()> {
    for (name, mut plan) in samples::all()? {
        // The layer is to stay whole, though one item of it is used.
        rewrite::optimize(&mut plan, |name| name != "drop_outputs")?;
        let flow = Flow::new(plan, Options::default())?;
        let longest =
            flow.pipelines.iter().max_by_key(|pipeline| pipeline.steps().count()).expect("there is a pipeline");
        let (module, layout) = generate(&flow, longest, Vectors { bits: 256, registers: 16 })?;
        assert_eq!(layout.faults, [], "the ranges of {name} prove every check away");
        insta::assert_snapshot!(name, module);
    }
    Ok(())
}
