//! Folders that must be refused, and random damage that must not panic.

use std::{env, fs};

use serde_json::{Value, json};
use tenrel_plan::ErrorKind;

use super::{Folder, edited, files_in};
use crate::{fixture, refusal};

const WEIGHTS: &str = "model.safetensors";
const WORDS: &str = "bert.embeddings.word_embeddings.weight";

fn bert() -> Folder {
    Folder::of("bert_classifier")
}

fn sentences() -> Folder {
    Folder::of("distilbert_sentences")
}

fn with_header(weights: &[u8], edit: impl FnOnce(&mut Value)) -> Vec<u8> {
    let (header, data) = weights[8..].split_at(u64::from_le_bytes(*weights.first_chunk().unwrap()) as usize);
    let header = edited(header, edit);
    [&(header.len() as u64).to_le_bytes()[..], &header, data].concat()
}

#[track_caller]
fn refused(folder: Folder, words: &str) {
    let refusal = refusal(folder.load());
    assert!(refusal.contains(words), "expected '{words}' in: {refusal}");
}

#[test]
fn damaged_weights_are_refused() {
    let words = |key: &str, value: Value| bert().change(WEIGHTS, |file| with_header(&file, |h| h[WORDS][key] = value));
    refused(bert().remove(WEIGHTS), "File: cannot load a model from 'model': it has no model.safetensors");
    for length in [0, 7, 100, 12_000] {
        refused(bert().change(WEIGHTS, |file| file[..length].to_vec()), "model.safetensors: the file is truncated");
    }
    refused(bert().change(WEIGHTS, |file| [file, vec![0]].concat()), "longer than its header says");
    refused(bert().write(WEIGHTS, [0xff; 64]), "it is not a safetensors file");
    refused(bert().write(WEIGHTS, "version https://git-lfs.github.com/spec/v1\n"), "git lfs pull");
    refused(words("shape", json!([1u64 << 62, 1u64 << 62])), "the header is damaged");
    refused(words("data_offsets", json!([0, u64::MAX])), "the header is damaged");
    refused(words("shape", json!([8, 74])), "its shape is [8, 74], but the configuration implies [74, 8]");
    refused(words("dtype", json!("I32")), "weights of type I32 are not supported");
    refused(
        Folder::of("distilbert_classifier").edit("model.safetensors.index.json", |index| {
            index["weight_map"]["classifier.bias"] = "lost.safetensors".into();
        }),
        "it has no lost.safetensors",
    );
}

#[test]
fn pickles_are_refused_with_a_way_to_export_them() {
    let pickle = b"PK\x03\x04\0\0\x08\x08archive/data.pkl";
    for folder in [bert().remove(WEIGHTS).write("pytorch_model.bin", pickle), bert().write(WEIGHTS, pickle)] {
        let refusal = refusal(folder.load());
        assert!(refusal.contains("a Python pickle") && refusal.contains("save_pretrained"), "{refusal}");
    }
    bert().write("pytorch_model.bin", pickle).load().unwrap();
}

#[test]
fn wrong_configurations_are_refused() {
    for (key, value, words) in [
        ("model_type", json!("gpt2"), "the architecture `gpt2` is not supported"),
        ("model_type", Value::Null, "config.json: `model_type` is missing"),
        ("architectures", json!(["BertForTokenClassification"]), "the head of `BertForTokenClassification`"),
        ("position_embedding_type", json!("relative_key"), "\"relative_key\" is not supported"),
        ("is_decoder", json!(true), "`is_decoder`: true is not supported"),
        ("hidden_act", json!("mish"), "the activation `mish`"),
        ("num_hidden_layers", json!(1u64 << 40), "layers pass the limit of 128"),
        ("num_hidden_layers", json!(3), "the weights lack the tensor `encoder.layer.2."),
        ("num_attention_heads", json!(0), "`num_attention_heads` is 0"),
        ("num_attention_heads", json!(3), "does not divide into 3 heads"),
        ("hidden_size", json!(1u64 << 62), "but the configuration implies"),
        ("hidden_size", json!(-8), "config.json: `hidden_size`"),
        ("vocab_size", json!(u64::MAX), "but the configuration implies"),
        ("id2label", json!({"0": "a", "1": "b"}), "its shape is [3, 8], but the configuration implies [2, 8]"),
        ("id2label", json!({"0": "a", "1": "b", "7": "c"}), "`id2label` has no label 2"),
    ] {
        refused(bert().set("config.json", key, value), words);
    }
    refused(bert().write("config.json", "{\"a\": "), "config.json: EOF while parsing");
    refused(bert().write("config.json", format!("{{\"a\": {}", "[".repeat(100_000))), "recursion limit");
    refused(sentences().remove("1_Pooling/config.json"), "it has no 1_Pooling/config.json");
    refused(sentences().set("1_Pooling/config.json", "pooling_mode", "median"), "`median`");
    refused(sentences().edit("modules.json", |list| list[2]["type"] = "custom.Module".into()), "`custom.Module`");
}

#[test]
fn wrong_tokenizers_are_refused() {
    refused(bert().remove("vocab.txt"), "it has no tokenizer.json or vocab.txt");
    refused(bert().write("vocab.txt", "a\nb\n"), "the vocabulary lacks the token `[UNK]`");
    refused(bert().write("vocab.txt", b"\xff\xfea\0"), "vocab.txt: it is not UTF-8 text");
    refused(bert().change("vocab.txt", |words| [words, b"more\n".into()].concat()), "the network has only 74 words");
    refused(bert().set("tokenizer_config.json", "model_max_length", 2), "leaves no room for text");
    refused(sentences().change("tokenizer.json", |text| text[..200].to_vec()), "tokenizer.json: EOF");
    refused(sentences().set("tokenizer.json", "post_processor", Value::Null), "adds no token such as [CLS]");
    refused(Folder::of("roberta_classifier").write("merges.txt", "h e\nq z\n"), "merges.txt: line 2");
}

#[test]
fn paths_stay_in_the_folder() {
    let pooling_at = |path: &str| sentences().edit("modules.json", |modules| modules[1]["path"] = path.into());
    let elsewhere = sentences();
    let absolute = elsewhere.path("1_Pooling");
    for path in ["../model/1_Pooling", absolute.to_str().unwrap()] {
        refused(pooling_at(path), "is outside the model's folder");
    }
    let linked = pooling_at("link");
    std::os::unix::fs::symlink(absolute, linked.path("link")).unwrap();
    refused(linked, "'link' is outside the model's folder");
    let index = json!({"classifier.bias": "../other.safetensors"});
    let sharded = Folder::of("distilbert_classifier").set("model.safetensors.index.json", "weight_map", index);
    refused(sharded, "is outside the model's folder");
}

/// Replaces one part of `value`, at any depth.
fn damage_json(value: &mut Value, random: &mut fastrand::Rng) {
    let parts: Vec<_> = match value {
        Value::Array(items) => items.iter_mut().collect(),
        Value::Object(entries) => entries.values_mut().collect(),
        _ => vec![],
    };
    if let Some(part) = random.choice(parts).filter(|_| random.usize(..12) > 0) {
        return damage_json(part, random);
    }
    let odd = json!([null, 0, 1, 2, 31, -1, 1e30, u32::MAX, u64::MAX, true, false, "", "é", "..", [], {}, [0, 0]]);
    *value = random.choice(odd.as_array().unwrap()).unwrap().clone();
}

fn damage(mut bytes: Vec<u8>, extension: &str, random: &mut fastrand::Rng) -> Vec<u8> {
    let at = random.usize(..bytes.len());
    match (extension, random.usize(..8)) {
        ("json", 2..) => return edited(&bytes, |value| damage_json(value, random)),
        ("safetensors", 3..) => return with_header(&bytes, |header| damage_json(header, random)),
        (_, 0) => bytes.truncate(at),
        (_, 1) => bytes[at] = random.u8(..),
        _ => drop(bytes.drain(at..bytes.len().min(at + 4))),
    }
    bytes
}

#[test]
fn random_damage_is_refused_or_harmless() {
    let seeds = env::var("TENREL_TEST_SEEDS").map_or(40, |seeds| seeds.parse().unwrap());
    let (mut loaded, mut refused) = (0, 0);
    let entries = fs::read_dir(fixture("hugging_face")).unwrap().map(|entry| entry.unwrap());
    for name in entries.filter(|entry| entry.path().is_dir()).map(|entry| entry.file_name().into_string().unwrap()) {
        let folder = Folder::of(&name);
        let files = files_in(&folder.path(""));
        for seed in 0..seeds {
            let random = &mut fastrand::Rng::with_seed(seed * 100 + name.len() as u64);
            let file = random.choice(&files).unwrap();
            let whole = fs::read(file).unwrap();
            fs::write(file, damage(whole.clone(), file.extension().unwrap().to_str().unwrap(), random)).unwrap();
            match folder.score() {
                Ok(_) => loaded += 1,
                Err(error) => {
                    // The tokenizer's library is kept from ending the process, but its panic is still printed.
                    let has_panicked = error.message.contains("the tokenizer's files are damaged");
                    assert!(error.kind != ErrorKind::Internal && !has_panicked, "{name}, seed {seed}: {error}");
                    refused += 1;
                }
            }
            fs::write(file, whole).unwrap();
        }
    }
    assert!(loaded > 0 && refused > 0);
}
