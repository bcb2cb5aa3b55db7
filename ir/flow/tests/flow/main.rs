//! The text of flows, and what their verifier refuses.

#[path = "../../../plan/tests/plan/samples.rs"]
mod samples;

use tenrel_flow::{Exit, Flow, Options};
use tenrel_plan::{Result, rewrite};

fn flows(options: Options) -> Result<Vec<(&'static str, Flow)>> {
    let lower = |(name, mut plan)| {
        // The layer is to stay whole, though one item of it is used.
        rewrite::optimize(&mut plan, |name| name != "drop_outputs")?;
        Ok((name, Flow::new(plan, options.clone())?))
    };
    samples::all()?.into_iter().map(lower).collect()
}

fn scoring(options: Options) -> Result<Flow> {
    Ok(flows(options)?.remove(0).1)
}

#[test]
fn fused_pipelines() -> Result<()> {
    flows(Options::default())?.into_iter().for_each(|(name, flow)| insta::assert_snapshot!(name, flow));
    Ok(())
}

#[test]
fn one_row_and_one_operator_at_a_time() -> Result<()> {
    insta::assert_snapshot!(scoring(Options { fuse: false, vectorize: false, sieve: false, ..Options::default() })?);
    Ok(())
}

#[test]
fn the_verifier_finds_a_column_missing_from_a_tile() -> Result<()> {
    let mut flow = scoring(Options::default())?;
    let Exit::Pack { keeps_position, .. } = &mut flow.pipelines[0].legs[0].stages[0].exit else {
        panic!("the first stage packs")
    };
    *keeps_position = false;
    assert_eq!(flow.verify().unwrap_err().message, "internal error: pipeline 0 reads #0, which is not there");
    Ok(())
}

#[test]
fn the_verifier_finds_state_read_too_early() -> Result<()> {
    let mut flow = scoring(Options::default())?;
    flow.pipelines.reverse();
    assert_eq!(flow.verify().unwrap_err().message, "internal error: pipeline 0 reads state0 before it is filled");
    Ok(())
}
