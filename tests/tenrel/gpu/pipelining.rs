//! What the emulator's trace shows of batches, streams and devices.

use std::time::Duration;

use super::*;

fn overlapped(outcome: &Outcome) -> usize {
    outcome.events("upload").iter().filter(|upload| upload[3] == "overlapped").count()
}

fn uploaded_bytes(outcome: &Outcome) -> Vec<usize> {
    outcome.events("upload").iter().map(|upload| upload[2].parse().unwrap()).collect()
}

#[test]
fn a_worker_writes_one_buffer_while_another_is_copied() {
    let script = |disabled| format!("{MODELS} SET threads = 1; SET disabled_optimizations = '{disabled}'; {LONG}");
    let [batched, blocking] =
        ["", "gpu_batching"].map(|disabled| emulated("latency=30", &script(disabled)).equals_cpu(&script("")));
    assert!(overlapped(&batched) > 0 && overlapped(&blocking) == 0);
    assert!(batched.distinct("launch", 1).len() > 1, "only one stream was used");
    assert_eq!(batched.distinct("launch", 3), ["tenrel-cuda-0"]);
    assert!(5 * batched.events("launch").len() < blocking.events("launch").len());
    assert_eq!(uploaded_bytes(&batched).iter().sum::<usize>(), 200000 * 8, "padding was sent");
}

#[test]
fn many_workers_share_batches_and_few_buffers() {
    let script = format!(
        "{MODELS} SET threads = 16; CREATE TABLE u AS SELECT * FROM range(300000); SELECT sum(cheap(value)) FROM u;"
    );
    let outcome = emulated("latency=30", &script).equals_cpu(&script);
    assert!(
        uploaded_bytes(&outcome).into_iter().max() > Some(3 * 8 * 300000 / 64),
        "no batch has rows of several morsels"
    );
    assert!(outcome.events("pinned").iter().all(|total| total[0].parse::<usize>().unwrap() <= 9 << 24));
}

#[test]
fn one_buffer_is_enough_for_several_models() {
    let script =
        format!("{MODELS} SELECT sum(cheap(cheap(value) % 5 + value % 2)), max(cheap(-value)) FROM range(50000);");
    assert_eq!(emulated("pinned=20000000", &script).equals_cpu(&script).warnings(), [""; 0]);
}

#[test]
fn weights_and_kernels_are_sent_once() {
    let query = "SELECT sum(net(*)) FROM (FROM t LIMIT 50);";
    let [once, thrice] = [1, 3].map(|times| emulated("", &format!("{MODELS} {}", query.repeat(times))));
    assert!(!once.events("write").is_empty() && once.events("launch").len() < thrice.events("launch").len());
    assert_eq!((once.events("write"), once.events("load")), (thrice.events("write"), thrice.events("load")));
}

#[test]
fn devices_share_the_scoring() {
    let script = format!("{MODELS} {LONG}");
    let outcome = emulated("devices=3 latency=30", &script).equals_cpu(&script);
    assert!(outcome.distinct("launch", 0).len() > 1);
    assert!(outcome.events("launch").iter().all(|launch| launch[3] == format!("tenrel-cuda-{}", launch[0])));
}

#[test]
fn devices_share_a_step_if_it_is_long_enough() {
    let script = training::network(", validation_split = 0.2");
    for (settings, devices) in [("devices=3 kilohertz=1", 3), ("devices=3", 1)] {
        let outcome = emulated(settings, &script).equals_cpu(&script);
        let updates = outcome.events("launch").into_iter().filter(|launch| launch[2] == "update0");
        assert_eq!((updates.unique_by(|launch| launch[0]).count(), outcome.warnings()), (devices, vec![]));
    }
}

#[test]
fn examples_are_copied_while_their_query_runs_and_never_again() {
    let create = |rows, label| {
        format!(
            "CREATE MODEL m OPTIONS (model_type = 'mlp', hidden_units = [1], batch_size = 4000, epochs = 2)
                 AS SELECT value % 1000 AS x, value % 999 AS y, {label} AS label FROM range({rows});"
        )
    };
    let failed = emulated("", &create(700000, "1 / (699999 - value)"));
    assert!(failed.stderr.contains("division by zero") && overlapped(&failed) > 0, "{}", failed.stderr);
    assert!(uploaded_bytes(&failed).iter().sum::<usize>() > 4 << 20);

    // An example has 12 bytes, and its address 8. The rest is for the rates, and the first batch's losses.
    let bytes: usize = uploaded_bytes(&emulated("", &create(8000, "value % 7"))).iter().sum();
    let expected = 8000 * (12 + 2 * 8) + 3 * 4000 * 8;
    assert!((expected..expected + 1000).contains(&bytes), "{bytes}");
}

#[test]
fn a_limit_stops_the_batches_and_leaves_the_device_ready() {
    let script =
        format!("{MODELS} SELECT value FROM range(1000000000000) WHERE cheap(value) % 1001 = 0 LIMIT 3; {LONG}");
    let outcome = emulated("", &script).equals_cpu(&script);
    assert!(uploaded_bytes(&outcome).iter().sum::<usize>() < 230000 * 8);
}

#[test]
fn cancelling_drains_the_streams() {
    let training = "CREATE MODEL m OPTIONS (model_type = 'mlp', hidden_units = [2], epochs = 100000) AS SELECT temp, hour AS label FROM t;";
    // With that latency, the workers are waiting for the device when the signal comes.
    let scoring = "SELECT sum(cheap(value)) FROM range(1000000000000);";
    for (settings, statement) in [("", scoring), ("latency=100000000", scoring), ("", training)] {
        let mut running = start(Some(settings), "cuda", &format!("{MODELS} {statement}"));
        while !read_trace(&running.folder).iter().any(|event| event.starts_with("launch")) {
            assert_eq!(running.child.try_wait().unwrap(), None);
            std::thread::sleep(Duration::from_millis(10));
        }
        crate::shell::interrupt(&running.child);
        let outcome = running.finish();
        assert!(outcome.code == Some(130) && outcome.stderr.ends_with("error: cancelled\n"), "{}", outcome.stderr);
    }
}
