//! Builds the tokenizer that `transformers` would from a model's files.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde_json::Value;
use tenrel_plan::{Error, Result};
use tokenizers::models::bpe::{BPE, Vocab};
use tokenizers::models::wordpiece::WordPiece;
use tokenizers::normalizers::{BertNormalizer, Lowercase, Precompiled, Sequence};
use tokenizers::pre_tokenizers::bert::BertPreTokenizer;
use tokenizers::pre_tokenizers::byte_level::ByteLevel;
use tokenizers::processors::bert::BertProcessing;
use tokenizers::processors::roberta::RobertaProcessing;
use tokenizers::{AddedToken, ModelWrapper, NormalizerWrapper, PreTokenizerWrapper, Tokenizer};

use super::config::Config;
use super::folder::Folder;
use super::settings::{Settings, read_json};
use crate::{damaged, within};

const ROLES: [&str; 7] = ["unk_token", "sep_token", "pad_token", "cls_token", "mask_token", "bos_token", "eos_token"];
const BERT_TOKENS: [&str; 5] = ["[UNK]", "[SEP]", "[PAD]", "[CLS]", "[MASK]"];
const ROBERTA_TOKENS: [&str; 7] = ["<unk>", "</s>", "<pad>", "<s>", "<mask>", "<s>", "</s>"];

/// The Python class of a tokenizer.
#[derive(Clone, Copy, PartialEq)]
enum Class {
    Bert,
    Roberta,
    Other,
}

pub fn fault(error: tokenizers::Error) -> Error {
    damaged(error.to_string())
}

/// The tokenizer's class in transformers.
fn class_name(config: &Config, options: &Settings) -> Result<String> {
    let name = options.get::<String>("tokenizer_class")?.or(config.settings.get("tokenizer_class")?);
    Ok(name.unwrap_or_else(|| format!("{}Tokenizer", config.class)))
}

/// Whether the model is told which text of a pair a token is from. The tokenizer's class decides, not the network's.
pub fn gives_segments(config: &Config, options: &Settings) -> Result<bool> {
    Ok(match options.get::<Vec<String>>("model_input_names")? {
        Some(names) => names.iter().any(|name| name == "token_type_ids"),
        None => matches!(
            class_name(config, options)?.trim_end_matches("Fast"),
            "BertTokenizer" | "ElectraTokenizer" | "MobileBertTokenizer" | "DebertaTokenizer" | "DebertaV2Tokenizer"
        ),
    })
}

/// `options` are those of `tokenizer_config.json`. The result neither pads nor truncates.
pub fn read(folder: &Folder, config: &Config, options: &Settings) -> Result<Tokenizer> {
    let name = class_name(config, options)?;
    let class = match name.trim_end_matches("Fast") {
        "BertTokenizer" | "DistilBertTokenizer" | "ElectraTokenizer" => Class::Bert,
        "RobertaTokenizer" => Class::Roberta,
        _ => Class::Other,
    };
    let mut tokenizer = match folder.text("tokenizer.json")? {
        Some(text) => parse(&text).map_err(|error| within(folder.place("tokenizer.json"), error))?,
        None if class == Class::Other => {
            return Err(Error::unsupported(format!("`{name}` is not supported without a tokenizer.json")).with_help(
                "write one in Python, with `AutoTokenizer.from_pretrained(folder).save_pretrained(folder)`",
            ));
        }
        None => assemble(folder, class, options)?,
    };
    // The options of these two classes override the file.
    if class == Class::Bert && matches!(tokenizer.get_normalizer(), Some(NormalizerWrapper::BertNormalizer(_))) {
        let (chinese, accents) = (options.or("tokenize_chinese_chars", true)?, options.get("strip_accents")?);
        let normalizer = BertNormalizer::new(true, chinese, accents, options.or("do_lower_case", true)?);
        tokenizer.with_normalizer(Some(normalizer)).map_err(fault)?;
    }
    if let (Class::Roberta, Some(&PreTokenizerWrapper::ByteLevel(bytes))) = (class, tokenizer.get_pre_tokenizer()) {
        tokenizer.with_pre_tokenizer(Some(bytes.add_prefix_space(options.or("add_prefix_space", false)?)));
    }
    tokenizer.set_encode_special_tokens(options.or("split_special_tokens", false)?);
    tokenizer.with_padding(None);
    Ok(tokenizer)
}

/// Makes the tokenizer lower the case of text first.
pub fn lower_case(tokenizer: &mut Tokenizer) -> Result<()> {
    let steps = [Lowercase.into()].into_iter().chain(tokenizer.get_normalizer().cloned()).collect();
    tokenizer.with_normalizer(Some(Sequence::new(steps))).map(drop).map_err(fault)
}

fn parse(text: &str) -> Result<Tokenizer> {
    #[derive(Deserialize)]
    struct Parts {
        normalizer: Option<Value>,
        post_processor: Option<Value>,
    }
    let parts: Parts = serde_json::from_str(text).map_err(|error| fault(error.into()))?;
    parts.normalizer.iter().chain(&parts.post_processor).try_for_each(check_part)?;
    let mut tokenizer: Tokenizer = text.parse().map_err(fault)?;
    if let ModelWrapper::BPE(model) = tokenizer.get_model()
        && model.dropout.is_some()
    {
        let mut steady = model.clone();
        steady.dropout = None;
        tokenizer.with_model(steady);
    }
    Ok(tokenizer)
}

/// Refuses the damage that the library answers with a panic.
fn check_part(part: &Value) -> Result<()> {
    let items = |key: &str| part[key].as_array().into_iter().flatten();
    if part["type"] == "Precompiled" && serde_json::from_str::<Precompiled>(&part.to_string()).is_err() {
        return Err(damaged("the normalizer's map of characters is damaged"));
    }
    for name in items("single").chain(items("pair")).filter_map(|piece| piece["SpecialToken"]["id"].as_str()) {
        if part["special_tokens"][name].is_null() {
            return Err(damaged(format!("the template has the unknown token `{name}`")));
        }
    }
    if items("single").any(|piece| piece["Sequence"]["id"] == "B") {
        return Err(damaged("the template for one text has a second"));
    }
    items("normalizers").chain(items("processors")).try_for_each(check_part)
}

/// From a bare vocabulary.
fn assemble(folder: &Folder, class: Class, options: &Settings) -> Result<Tokenizer> {
    let (map, mut special) = (Settings::optional(folder, "special_tokens_map.json")?, vec![]);
    let usual = if class == Class::Bert { &BERT_TOKENS[..] } else { &ROBERTA_TOKENS };
    for (role, &usual) in ROLES.iter().zip(usual) {
        special.push(added_token(&options.get(role)?.or(map.get(role)?).unwrap_or(Value::from(usual)), true));
    }
    let mut tokenizer =
        if class == Class::Bert { word_pieces(folder, &special[0].content)? } else { byte_pairs(folder)? };
    let marker = |token: &AddedToken| match tokenizer.token_to_id(&token.content) {
        Some(id) => Ok((token.content.clone(), id)),
        None => Err(damaged(format!("the vocabulary lacks the token `{}`", token.content))),
    };
    let (_unknown, separator, start) = (marker(&special[0])?, marker(&special[1])?, marker(&special[3])?);
    match class {
        Class::Bert => tokenizer.with_post_processor(Some(BertProcessing::new(separator, start))),
        _ => tokenizer.with_post_processor(Some(RobertaProcessing::new(separator, start))),
    };

    for key in ["additional_special_tokens", "extra_special_tokens"] {
        let list = options.get(key)?.or(map.get(key)?).unwrap_or(Value::Null);
        special.extend(list.as_array().into_iter().flatten().map(|token| added_token(token, true)));
    }
    let mut added = BTreeMap::new();
    for (content, id) in read_json::<BTreeMap<String, u32>>(folder, "added_tokens.json")?.unwrap_or_default() {
        let known = special.iter().find(|token| token.content == content).cloned();
        added.insert(id, known.unwrap_or_else(|| AddedToken::from(content, false)));
    }
    let described = options.or("added_tokens_decoder", BTreeMap::<u32, Value>::new())?;
    added.extend(described.iter().map(|(&id, token)| (id, added_token(token, false))));
    special.retain(|token| added.values().all(|other| other.content != token.content));
    tokenizer.add_tokens(added.into_values().chain(special)).map_err(fault)?;
    Ok(tokenizer)
}

/// A token is written as its text, or as an object with its options.
fn added_token(token: &Value, special: bool) -> AddedToken {
    let flag = |key: &str, default| token[key].as_bool().unwrap_or(default);
    let special = special || flag("special", false);
    AddedToken::from(token.as_str().or(token["content"].as_str()).unwrap_or_default(), special)
        .single_word(flag("single_word", false))
        .lstrip(flag("lstrip", false))
        .rstrip(flag("rstrip", false))
        .normalized(flag("normalized", !special))
}

fn word_pieces(folder: &Folder, unknown: &str) -> Result<Tokenizer> {
    let text = folder.text("vocab.txt")?.ok_or_else(|| folder.missing("tokenizer.json or vocab.txt"))?;
    let vocabulary = WordPiece::read_bytes(text.trim_end().as_bytes()).map_err(fault)?;
    let model = WordPiece::builder().vocab(vocabulary).unk_token(unknown.into()).build().map_err(fault)?;
    let mut tokenizer = Tokenizer::new(model);
    tokenizer
        .with_normalizer(Some(BertNormalizer::default()))
        .map_err(fault)?
        .with_pre_tokenizer(Some(BertPreTokenizer));
    Ok(tokenizer)
}

fn byte_pairs(folder: &Folder) -> Result<Tokenizer> {
    let vocabulary: Vocab =
        read_json(folder, "vocab.json")?.ok_or_else(|| folder.missing("tokenizer.json or vocab.json"))?;
    let (text, place) = (folder.text("merges.txt")?, folder.place("merges.txt"));
    let text = text.ok_or_else(|| folder.missing("merges.txt"))?;
    let lines = (1..).zip(text.lines()).filter(|(_, line)| !line.is_empty() && !line.starts_with("#version"));
    let merges = lines.map(|(number, line): (usize, _)| match line.split_once(' ') {
        Some((left, right)) if vocabulary.contains_key(&[left, right].concat()) => Ok((left.into(), right.into())),
        _ => Err(damaged(format!("{place}: line {number} is not two parts of a token"))),
    });
    let merges = merges.collect::<Result<_>>()?;
    let model = BPE::builder().vocab_and_merges(vocabulary, merges).build().map_err(|e| within(&place, fault(e)))?;
    let mut tokenizer = Tokenizer::new(model);
    tokenizer.with_pre_tokenizer(Some(ByteLevel::default()));
    Ok(tokenizer)
}
