//! Whatever goes wrong on a device, the answer is right.

use super::*;

fn scoring() -> String {
    format!("{MODELS} SELECT dest, net(*) FROM t LIMIT 200;")
}

#[track_caller]
fn falls_back(settings: &str, script: &str, warning: &str) -> Outcome {
    let outcome = emulated(settings, script).equals_cpu(script);
    assert!(outcome.warnings().first().is_some_and(|first| first.contains(warning)), "{settings}: {}", outcome.stderr);
    outcome
}

#[test]
fn wrong_results_are_noticed() {
    falls_back(
        "corrupts=1",
        &scoring(),
        "the model `net` falls back to the CPU from CUDA device 0 (Emulator): its results",
    );
    falls_back("corrupts=1", &training::network(""), "the training of `m` falls back to the CPU");
}

#[test]
fn any_call_may_fail_during_scoring() {
    let calls = "cuMemHostAlloc:1 cuMemcpyHtoD:2 cuModuleLoad:1 cuModuleGet:2 cuStreamCreate:1 cuMemAlloc:9 cuMemset:1
                 cuMemcpyHtoDAsync:1 cuMemcpyDtoD:1 cuLaunch:2 cuMemcpyDtoHAsync:2 cuStreamQuery:1 cuStreamSync:3";
    for call in calls.split_whitespace() {
        falls_back(
            &format!("fail={call}"),
            &scoring(),
            "CUDA device 0 (Emulator) has failed, and is no longer used: cu",
        );
    }
}

#[test]
fn any_call_may_fail_during_training() {
    let calls = "cuMemAlloc:1 cuMemHostAlloc:1 cuMemcpyHtoDAsync:1 cuLaunch:1 cuMemAlloc:8 cuModuleLoad:4 cuMemset:2
                 cuMemcpyHtoDAsync:4 cuLaunch:150 cuMemcpyDtoHAsync:9 cuMemcpyDtoH:1 cuStreamSync:30";
    for call in calls.split_whitespace() {
        falls_back(&format!("fail={call}"), &training::network(""), "has failed");
    }
    for copy in 1..=6 {
        falls_back(&format!("devices=3 kilohertz=1 fail=cuMemcpyPeer:{copy}"), &training::network(""), "has failed");
    }
}

#[test]
fn a_device_that_fails_midway_leaves_the_rest_to_the_others() {
    let script = format!("{MODELS} {LONG} {LONG}");
    let outcome = falls_back("devices=2 fail=cuLaunch:3", &script, "has failed");
    let after = outcome.trace.iter().skip_while(|event| !event.starts_with("injected"));
    assert!(after.filter(|event| event.starts_with("launch")).count() > 0);

    let alone = emulated("fail=cuLaunch:3", &script).equals_cpu(&script);
    assert_eq!(alone.warnings()[1..], ["every CUDA device has failed, so models run on the CPU"]);
}

#[test]
fn batches_are_halved_until_they_fit() {
    let halved = |settings, script: &str| {
        let outcome = emulated(settings, script).equals_cpu(script);
        assert!(outcome.warnings().is_empty() && outcome.events("full").len() > 1, "{}", outcome.stderr);
        assert!(outcome.events("launch").len() > 6);
    };
    halved("memory=30000", &scoring());
    halved("memory=50000", &format!("{MODELS} {LONG}"));
    let options = "model_type = 'mlp', hidden_units = [40], batch_size = 500, epochs = 1";
    let create = format!("CREATE MODEL m OPTIONS ({options}) AS SELECT temp, hour AS label FROM t LIMIT 700;");
    halved("memory=50000", &format!("{MODELS} {create} SELECT weight FROM model_weights(m);"));
}

#[test]
fn windows_of_examples_are_halved_too() {
    let script = "CREATE MODEL m OPTIONS (model_type = 'mlp', hidden_units = [2], batch_size = 50, epochs = 1)
                  AS SELECT value % 13 AS x, value % 7 AS label FROM range(4000); SELECT weight FROM model_weights(m);";
    assert_eq!(emulated("memory=50000", script).equals_cpu(script).warnings(), [""; 0]);
}

#[test]
fn what_only_the_cpu_can_do_is_done_there() {
    let angles = "
        CREATE FUNCTION f(i BIGINT) RETURNS DOUBLE LANGUAGE tensor AS $$ param w: DOUBLE = ones(); w * sin(i::DOUBLE) $$;
        CREATE MODEL m OPTIONS (function = 'f', epochs = 1) AS SELECT 1700000000000000 + value AS i, 1 AS label FROM range(200);
        SELECT m(1700000000000000 + value) FROM range(3);";
    falls_back("", angles, "angles up to 1e14");
    let join = "SELECT count(*) FROM range(90) a LEFT JOIN range(90) b ON a.value % 5 = b.value % 7 AND cheap(a.value - b.value) > 4;";
    falls_back("", &format!("{MODELS} {join}"), "not compiled");
}

#[test]
fn a_model_that_does_not_fit_stays_on_the_cpu() {
    let script = format!("{} {LONG}", scoring());
    let outcome = falls_back(
        "memory=9000",
        &script,
        "the model `net` falls back to the CPU from CUDA device 0 (Emulator): it is out of memory",
    );
    assert!(!outcome.events("launch").is_empty(), "the device was given up for other models too");
    falls_back("memory=500", &training::network(""), "out of memory");
    falls_back("pinned=0", &scoring(), "out of memory");
}

#[test]
fn cuda_needs_a_device() {
    for (settings, reason) in [
        ("devices=0", "the CUDA driver finds no GPU"),
        ("version=10020", "the driver is for CUDA 10.2, which is older than 11.0"),
        ("capability=61", "CUDA device 0 is unusable: its compute capability is 6.1, and 7.5 is needed"),
        ("fail=cuInit:1", "the CUDA driver does not start: cuInit gave CUDA_ERROR_UNKNOWN"),
        ("fail=cuDevicePrimaryCtxRetain:1", "CUDA device 0 is unusable: cuDevicePrimaryCtxRetain gave"),
    ] {
        let outcome = emulated(settings, "SELECT 1;");
        let error = format!("error: the device cuda cannot be used: {reason}");
        assert!(outcome.code == Some(1) && outcome.stderr.contains(&error), "{}", outcome.stderr);
    }
    falls_back("devices=2 fail=cuDevicePrimaryCtxRetain:1", &scoring(), "CUDA device 0 is unusable");
}
