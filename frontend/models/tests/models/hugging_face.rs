//! Hugging Face folders, changed and damaged. The tests of the root crate hold their numbers to the libraries' own.

mod damage;
mod tokens;

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrow::array::{ArrayRef, StringArray};
use serde_json::{Value, json};
use tempfile::TempDir;
use tenrel_models::Model;
use tenrel_plan::tensor::Evaluator;
use tenrel_plan::{Argument, Result};
use tenrel_reference::Reference;

use crate::{fixture, load_from};

/// A copy of a fixture.
struct Folder(TempDir);

fn files_in(folder: &Path) -> Vec<PathBuf> {
    let mut paths: Vec<_> = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect();
    paths.sort();
    paths.into_iter().flat_map(|path| if path.is_dir() { files_in(&path) } else { vec![path] }).collect()
}

impl Folder {
    fn of(name: &str) -> Self {
        let (source, copy) = (fixture("hugging_face").join(name), Self(tempfile::tempdir().unwrap()));
        for file in files_in(&source) {
            let path = copy.path(file.strip_prefix(&source).unwrap());
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::copy(file, path).unwrap();
        }
        copy
    }

    fn path(&self, file: impl AsRef<Path>) -> PathBuf {
        self.0.path().join("model").join(file)
    }

    fn write(self, file: &str, content: impl AsRef<[u8]>) -> Self {
        fs::write(self.path(file), content).unwrap();
        self
    }

    fn remove(self, file: &str) -> Self {
        fs::remove_file(self.path(file)).unwrap();
        self
    }

    fn change(self, file: &str, change: impl FnOnce(Vec<u8>) -> Vec<u8>) -> Self {
        let bytes = fs::read(self.path(file)).unwrap();
        self.write(file, change(bytes))
    }

    fn edit(self, file: &str, edit: impl FnOnce(&mut Value)) -> Self {
        self.change(file, |bytes| edited(&bytes, edit))
    }

    fn set(self, file: &str, key: &str, value: impl Into<Value>) -> Self {
        self.edit(file, |settings| settings[key] = value.into())
    }

    fn load(&self) -> Result<Model> {
        load_from(self.0.path(), "model")
    }

    /// The outputs for a few texts.
    fn score(&self) -> Result<Vec<ArrayRef>> {
        let texts = StringArray::from(vec![String::new(), "The film é 电 [SEP]".into(), "not good ".repeat(20)]);
        Reference.evaluate(&self.load()?.function, &[Argument::Scalars(vec![Arc::new(texts)])], 3)
    }
}

fn edited(json: &[u8], edit: impl FnOnce(&mut Value)) -> Vec<u8> {
    let mut value = serde_json::from_slice(json).unwrap();
    edit(&mut value);
    value.to_string().into()
}

#[track_caller]
fn alike(a: &Folder, b: &Folder) {
    assert_eq!(a.score().unwrap(), b.score().unwrap());
}

#[test]
fn text_files_may_come_from_windows() {
    for name in ["bert_classifier", "roberta_classifier", "distilbert_sentences"] {
        let folder = Folder::of(name);
        for file in files_in(&folder.path("")).iter().filter(|file| file.extension().unwrap() != "safetensors") {
            fs::write(file, format!("\u{feff}{}", fs::read_to_string(file).unwrap().replace('\n', "\r\n"))).unwrap();
        }
        alike(&folder, &Folder::of(name));
    }
}

#[test]
fn the_weights_tell_the_task_if_the_configuration_does_not() {
    for name in ["bert_classifier", "roberta_classifier", "distilbert_cross_encoder", "bert_masked"] {
        alike(&Folder::of(name).set("config.json", "architectures", Value::Null), &Folder::of(name));
    }
}

#[test]
fn a_vocabulary_alone_is_uncased() {
    let bare = Folder::of("bert_masked").remove("tokenizer.json").remove("tokenizer_config.json");
    let vocabulary = fs::read(fixture("hugging_face/bert_classifier/vocab.txt")).unwrap();
    alike(&bare.write("vocab.txt", vocabulary), &Folder::of("bert_masked"));
}

#[test]
fn the_class_of_the_tokenizer_decides_whether_a_pair_has_segments() {
    let pair = ["a film", "not good"].map(|text| Arc::new(StringArray::from(vec![text])) as ArrayRef);
    let score = |class: &str, inputs: Value| {
        let folder = Folder::of("bert_cross_encoder").set("tokenizer_config.json", "tokenizer_class", class);
        let function = folder.set("tokenizer_config.json", "model_input_names", inputs).load().unwrap().function;
        Reference.evaluate(&function, &[Argument::Scalars(pair.to_vec())], 1).unwrap()
    };
    let [with, without] = [json!(["token_type_ids"]), json!([])].map(|inputs| score("BertTokenizer", inputs));
    assert_ne!(with, without);
    assert_eq!(score("BertTokenizerFast", Value::Null), with);
    assert_eq!(score("DistilBertTokenizer", Value::Null), without);
    assert_eq!(score("PreTrainedTokenizerFast", Value::Null), without);
}

#[test]
fn the_network_of_a_sentence_encoder_may_be_in_a_subfolder() {
    let folder = Folder::of("distilbert_sentences").edit("modules.json", |modules| modules[0]["path"] = "0_Net".into());
    let stays =
        |file: &Path| ["modules.json", "config_sentence_transformers.json"].iter().any(|name| file.ends_with(name));
    fs::create_dir(folder.path("0_Net")).unwrap();
    for file in fs::read_dir(folder.path("")).unwrap().map(|entry| entry.unwrap().path()) {
        if file.is_file() && !stays(&file) {
            fs::rename(&file, folder.path("0_Net").join(file.file_name().unwrap())).unwrap();
        }
    }
    alike(&folder, &Folder::of("distilbert_sentences"));
}

#[test]
fn blank_lines_may_end_a_vocabulary() {
    let padded = Folder::of("bert_classifier").change("vocab.txt", |words| [words, b"\n  \n".into()].concat());
    alike(&padded, &Folder::of("bert_classifier"));
}

#[test]
fn old_flags_choose_the_poolings_that_new_names_do() {
    let pooling =
        |settings: Value| Folder::of("distilbert_sentences").write("1_Pooling/config.json", settings.to_string());
    for (flag, name) in [
        ("cls_token", "cls"),
        ("max_tokens", "max"),
        ("mean_tokens", "mean"),
        ("mean_sqrt_len_tokens", "mean_sqrt_len_tokens"),
        ("weightedmean_tokens", "weightedmean"),
        ("lasttoken", "lasttoken"),
    ] {
        // Without the normalisation, which would hide a wrong divisor.
        let plain = |folder: Folder| folder.edit("modules.json", |modules| modules.as_array_mut().unwrap().truncate(2));
        let old = plain(pooling(json!({ format!("pooling_mode_{flag}"): true })));
        alike(&old, &plain(pooling(json!({ "pooling_mode": name }))));
    }
}

#[test]
fn the_positions_bound_any_stated_length() {
    let stated =
        |length: f64| Folder::of("distilbert_sentences").set("sentence_bert_config.json", "max_seq_length", length);
    alike(&stated(1e30), &stated(32.0));
    assert_ne!(stated(31.0).score().unwrap(), stated(32.0).score().unwrap());
}
