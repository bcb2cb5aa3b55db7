//! `config.json`: which network a model is, and its sizes.

use tenrel_plan::{Error, ErrorKind, Result};

use super::activation::Activation;
use super::folder::Folder;
use super::settings::Settings;
use crate::damaged;

const MAX_LAYERS: usize = 128;

#[derive(Clone, Copy, PartialEq)]
pub enum Family {
    Bert,
    DistilBert,
    Roberta,
}

impl Family {
    /// What the names of the encoder's weights start with, in a model that has a head.
    pub fn prefix(self) -> &'static str {
        match self {
            Self::Bert => "bert.",
            Self::DistilBert => "distilbert.",
            Self::Roberta => "roberta.",
        }
    }
}

#[derive(Clone, Copy)]
pub enum Task {
    Classify,
    Embed,
}

pub struct Config {
    pub settings: Settings,
    pub family: Family,
    /// What the names of the model's Python classes start with.
    pub class: &'static str,
    pub layers: usize,
    pub heads: usize,
    pub width: usize,
    pub inner_width: usize,
    pub activation: Activation,
    pub epsilon: f64,
    /// The rows of the three tables of embeddings. DistilBERT has no token types.
    pub words: usize,
    pub positions: usize,
    pub token_types: Option<usize>,
    /// RoBERTa gives the padding token this position, its own id, and counts the other tokens from the next.
    pub padding: Option<usize>,
}

impl Config {
    /// Defaults are those of `transformers`.
    pub fn read(folder: &Folder) -> Result<Self> {
        let settings = Settings::read(folder, "config.json")?;
        let (family, class, words) = match settings.require::<String>("model_type")?.as_str() {
            "bert" => (Family::Bert, "Bert", 30522),
            "distilbert" => (Family::DistilBert, "DistilBert", 30522),
            "roberta" => (Family::Roberta, "Roberta", 50265),
            "xlm-roberta" => (Family::Roberta, "XLMRoberta", 30522),
            other => {
                return Err(Error::unsupported(format!("the architecture `{other}` is not supported"))
                    .with_help("use a BERT, DistilBERT, RoBERTa or XLM-RoBERTa model, or export this one to ONNX"));
            }
        };
        settings.only("position_embedding_type", "absolute")?;
        settings.only("is_decoder", false)?;
        if settings.get::<serde_json::Value>("quantization_config")?.is_some() {
            return Err(settings.unsupported("a quantised model".into()));
        }
        let distilled = family == Family::DistilBert;
        let key = |usual, distilbert| if distilled { distilbert } else { usual };
        let size = |key: &str, default: usize| match settings.or(key, default)? {
            0 => Err(settings.fault(damaged(format!("`{key}` is 0")))),
            size => Ok(size),
        };
        let config = Self {
            family,
            class,
            layers: size(key("num_hidden_layers", "n_layers"), if distilled { 6 } else { 12 })?,
            heads: size(key("num_attention_heads", "n_heads"), 12)?,
            width: size(key("hidden_size", "dim"), 768)?,
            inner_width: size(key("intermediate_size", "hidden_dim"), 3072)?,
            activation: Activation::read(&settings, key("hidden_act", "activation"))?.unwrap_or(Activation::Gelu),
            epsilon: if distilled { 1e-12 } else { settings.or("layer_norm_eps", 1e-12)? },
            words: size("vocab_size", words)?,
            positions: size("max_position_embeddings", 512)?,
            token_types: (!distilled).then(|| size("type_vocab_size", 2)).transpose()?,
            padding: (family == Family::Roberta).then(|| settings.or("pad_token_id", 1)).transpose()?,
            settings,
        };
        config.check().map_err(|error| config.settings.fault(error))?;
        Ok(config)
    }

    fn check(&self) -> Result<()> {
        let Self { layers, heads, width, epsilon, positions, .. } = self;
        if *layers > MAX_LAYERS {
            Err(Error::new(ErrorKind::Limit, format!("{layers} layers pass the limit of {MAX_LAYERS}")))
        } else if !width.is_multiple_of(*heads) {
            Err(damaged(format!("a width of {width} does not divide into {heads} heads")))
        } else if *epsilon < 0.0 {
            Err(damaged("`layer_norm_eps` is negative"))
        } else if self.padding.is_some_and(|padding| padding >= *positions) {
            Err(damaged(format!("`pad_token_id` is past the {positions} positions")))
        } else {
            Ok(())
        }
    }

    /// The position of a text's first token.
    pub fn first_position(&self) -> usize {
        self.padding.map_or(0, |padding| padding + 1)
    }

    /// `None` if the file names no class.
    pub fn task(&self) -> Result<Option<Task>> {
        let classes = self.settings.or::<Vec<String>>("architectures", vec![])?;
        let Some(class) = classes.first() else { return Ok(None) };
        let head = ["Bert", "DistilBert", "Roberta", "XLMRoberta"].iter().find_map(|name| class.strip_prefix(name));
        match head {
            Some("ForSequenceClassification") => Ok(Some(Task::Classify)),
            Some("Model" | "ForMaskedLM" | "ForPreTraining") => Ok(Some(Task::Embed)),
            _ => Err(Error::unsupported(format!("the head of `{class}` is not supported"))
                .with_help("use a sequence classifier, a cross-encoder or a sentence encoder")),
        }
    }
}
