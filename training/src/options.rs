//! The options of `CREATE MODEL ... AS`.

use std::ops::{Range, RangeBounds};

use itertools::Itertools;
use tenrel_plan::{Error, Result};

/// A word, a number or a string of the user's, and its place in the statement.
#[derive(Clone, Debug)]
pub struct Word {
    pub text: String,
    pub span: Range<usize>,
}

/// One value, or the items of a list.
pub struct Setting {
    pub name: Word,
    pub values: Vec<Word>,
}

#[derive(Clone, Debug)]
pub(crate) enum Kind {
    Linear,
    Logistic,
    KMeans,
    /// Whether it classifies, if its name says so.
    Mlp(Option<bool>),
    /// A tensor function, or a model to go on from.
    Named(Word),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Optimizer {
    Sgd,
    Adagrad,
    Adam,
    AdamW,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Activation {
    Relu,
    Tanh,
    Sigmoid,
    Gelu,
}

#[derive(Clone, Debug)]
pub struct Options {
    pub(crate) kind: Kind,
    pub(crate) label: Option<Word>,
    pub(crate) loss: Option<Word>,
    pub(crate) hidden_units: Vec<usize>,
    pub(crate) activation: Activation,
    pub(crate) clusters: Option<usize>,
    pub(crate) max_tokens: usize,
    pub(crate) standardize: bool,
    /// Whether a linear model is to descend by batches, and not be solved.
    pub(crate) descends: bool,
    pub(crate) optimizer: Optimizer,
    pub(crate) learning_rate: f64,
    pub(crate) momentum: f64,
    pub(crate) l2: f64,
    pub(crate) weight_decay: f64,
    pub(crate) batch_size: usize,
    pub(crate) epochs: Option<usize>,
    pub(crate) seed: u64,
    pub(crate) shuffle: bool,
    pub(crate) validation_split: f64,
    /// With early stopping.
    pub(crate) patience: Option<usize>,
}

const NAMES: [&str; 22] = [
    "model_type",
    "function",
    "start_from",
    "label",
    "loss",
    "hidden_units",
    "activation",
    "num_clusters",
    "max_tokens",
    "standardize",
    "optimizer",
    "learning_rate",
    "momentum",
    "l2",
    "weight_decay",
    "batch_size",
    "epochs",
    "seed",
    "shuffle",
    "validation_split",
    "early_stopping",
    "patience",
];
/// What other systems call them. These are only suggested.
const OTHER_NAMES: [(&str, &str); 13] = [
    ("k", "num_clusters"),
    ("clusters", "num_clusters"),
    ("lr", "learning_rate"),
    ("learn_rate", "learning_rate"),
    ("max_iterations", "epochs"),
    ("max_iter", "epochs"),
    ("input_label_cols", "label"),
    ("target", "label"),
    ("l2_reg", "l2"),
    ("early_stop", "early_stopping"),
    ("hidden_layers", "hidden_units"),
    ("warm_start", "start_from"),
    ("random_state", "seed"),
];
const MAX_LAYERS: usize = 256;
const MAX_UNITS: usize = 1 << 16;
const MAX_EPOCHS: usize = 1_000_000;

/// The settings that have not been read yet.
struct Unread(Vec<Setting>);

impl Unread {
    fn has(&self, name: &str) -> bool {
        self.0.iter().any(|setting| setting.name.text.eq_ignore_ascii_case(name))
    }

    fn take(&mut self, name: &str) -> Option<Setting> {
        let position = self.0.iter().position(|setting| setting.name.text.eq_ignore_ascii_case(name))?;
        Some(self.0.remove(position))
    }

    fn word(&mut self, name: &str) -> Result<Option<Word>> {
        let one = |Setting { name: written, values }| {
            values
                .into_iter()
                .exactly_one()
                .map_err(|_| Error::invalid(format!("{name} takes one value")).at(written.span))
        };
        self.take(name).map(one).transpose()
    }

    fn choice<T: Clone>(&mut self, name: &str, choices: &[(&str, T)]) -> Result<Option<T>> {
        let choose = |word: Word| {
            let chosen = choices.iter().find(|(choice, _)| choice.eq_ignore_ascii_case(&word.text));
            chosen.map(|(_, value)| value.clone()).ok_or_else(|| {
                let names = choices.iter().map(|&(choice, _)| choice);
                let message = format!("{name} must be one of {}, not '{}'", names.clone().join(", "), word.text);
                Error::invalid(message).suggesting(&word.text, names).at(word.span)
            })
        };
        self.word(name)?.map(choose).transpose()
    }

    fn flag(&mut self, name: &str) -> Result<Option<bool>> {
        self.choice(name, &[("true", true), ("false", false)])
    }

    fn number(&mut self, name: &str, range: impl RangeBounds<f64>, what: &str) -> Result<Option<f64>> {
        self.word(name)?.map(|word| within(name, &word, range, what)).transpose()
    }

    fn count(&mut self, name: &str, most: usize) -> Result<Option<usize>> {
        self.word(name)?.map(|word| count(name, &word, most)).transpose()
    }
}

fn within<T: std::str::FromStr + PartialOrd>(
    name: &str,
    word: &Word,
    range: impl RangeBounds<T>,
    what: &str,
) -> Result<T> {
    let wrong = || Error::invalid(format!("{name} must be {what}, not {}", word.text)).at(word.span.clone());
    word.text.parse().ok().filter(|number| range.contains(number)).ok_or_else(wrong)
}

fn count(name: &str, word: &Word, most: usize) -> Result<usize> {
    within(name, word, 1..=most, &format!("a whole number from 1 to {most}"))
}

fn check_names(settings: &[Setting]) -> Result<()> {
    for (number, Setting { name: Word { text, span }, .. }) in settings.iter().enumerate() {
        if settings[..number].iter().any(|earlier| earlier.name.text.eq_ignore_ascii_case(text)) {
            return Err(Error::invalid(format!("the option `{text}` is given twice")).at(span.clone()));
        }
        if !NAMES.iter().any(|name| name.eq_ignore_ascii_case(text)) {
            let meant = OTHER_NAMES.iter().find(|(other, _)| other.eq_ignore_ascii_case(text));
            let error = Error::invalid(format!("unknown option `{text}`")).at(span.clone());
            let error = error.with_help(format!("the options are {}", NAMES.join(", ")));
            return Err(error.suggesting(meant.map_or(text, |(_, name)| name), NAMES));
        }
    }
    Ok(())
}

fn kind(unread: &mut Unread) -> Result<Kind> {
    let types = [
        ("linear_reg", Kind::Linear),
        ("logistic_reg", Kind::Logistic),
        ("kmeans", Kind::KMeans),
        ("mlp", Kind::Mlp(None)),
        ("mlp_regressor", Kind::Mlp(Some(false))),
        ("mlp_classifier", Kind::Mlp(Some(true))),
    ];
    let named = [unread.word("function")?, unread.word("start_from")?].into_iter().flatten().map(Kind::Named);
    named.chain(unread.choice("model_type", &types)?).exactly_one().map_err(|_| {
        Error::invalid("the options need exactly one of model_type, function and start_from")
            .with_help("as in OPTIONS (model_type = 'linear_reg', label = 'price')")
    })
}

impl Options {
    pub fn new(settings: Vec<Setting>) -> Result<Self> {
        check_names(&settings)?;
        let unread = &mut Unread(settings);
        let mut options = Self {
            kind: kind(unread)?,
            label: None,
            loss: None,
            hidden_units: vec![64, 32],
            activation: Activation::Relu,
            clusters: None,
            max_tokens: 128,
            standardize: true,
            descends: ["optimizer", "learning_rate", "batch_size", "momentum", "weight_decay", "loss"]
                .iter()
                .any(|name| unread.has(name)),
            optimizer: Optimizer::Adam,
            learning_rate: 0.0,
            momentum: 0.0,
            l2: 0.0,
            weight_decay: 0.0,
            batch_size: 256,
            epochs: unread.count("epochs", MAX_EPOCHS)?,
            seed: unread.word("seed")?.map_or(Ok(0), |seed| within("seed", &seed, 0.., "a whole number from 0"))?,
            shuffle: unread.flag("shuffle")?.unwrap_or(true),
            validation_split: 0.0,
            patience: None,
        };
        options.read_model(unread)?;
        options.read_validation(unread)?;
        if !matches!(options.kind, Kind::KMeans) {
            options.read_descent(unread)?;
        }
        let Some(Setting { name, .. }) = unread.0.first() else { return Ok(options) };
        let needs = match name.text.to_ascii_lowercase().as_str() {
            _ if matches!(options.kind, Kind::KMeans) => "another model_type than 'kmeans'",
            "momentum" => "optimizer = 'sgd'",
            "num_clusters" => "model_type = 'kmeans'",
            "max_tokens" => "start_from",
            "patience" => "early_stopping = true",
            _ => "model_type = 'mlp'",
        };
        Err(Error::invalid(format!("the option `{}` needs {needs}", name.text)).at(name.span.clone()))
    }

    fn read_model(&mut self, unread: &mut Unread) -> Result<()> {
        self.standardize = unread.flag("standardize")?.unwrap_or(true);
        match self.kind {
            Kind::KMeans => self.clusters = unread.count("num_clusters", MAX_UNITS)?,
            Kind::Named(_) => self.max_tokens = unread.count("max_tokens", 4096)?.unwrap_or(self.max_tokens),
            Kind::Mlp(_) => {
                if let Some(Setting { name, values }) = unread.take("hidden_units") {
                    if values.len() > MAX_LAYERS {
                        return Err(Error::invalid(format!("hidden_units may list {MAX_LAYERS} layers")).at(name.span));
                    }
                    self.hidden_units =
                        values.iter().map(|units| count("hidden_units", units, MAX_UNITS)).try_collect()?;
                }
                use Activation::*;
                let activations = [("relu", Relu), ("tanh", Tanh), ("sigmoid", Sigmoid), ("gelu", Gelu)];
                self.activation = unread.choice("activation", &activations)?.unwrap_or(Relu);
            }
            Kind::Linear | Kind::Logistic => {}
        }
        Ok(())
    }

    fn read_validation(&mut self, unread: &mut Unread) -> Result<()> {
        if unread.flag("early_stopping")?.unwrap_or(unread.has("patience")) {
            self.patience = Some(unread.count("patience", MAX_EPOCHS)?.unwrap_or(3));
        }
        let (least, what) = match self.patience {
            Some(_) => (f64::MIN_POSITIVE, "above 0 for early stopping, and below 1"),
            None => (0.0, "from 0 to below 1"),
        };
        let split = unread.number("validation_split", least..1.0, what)?;
        self.validation_split = split.unwrap_or(if self.patience.is_some() { 0.1 } else { 0.0 });
        Ok(())
    }

    fn read_descent(&mut self, unread: &mut Unread) -> Result<()> {
        use Optimizer::*;
        (self.label, self.loss) = (unread.word("label")?, unread.word("loss")?);
        let optimizers = [("sgd", Sgd), ("adagrad", Adagrad), ("adam", Adam), ("adamw", AdamW)];
        self.optimizer = unread.choice("optimizer", &optimizers)?.unwrap_or(Adam);
        let rate = unread.number("learning_rate", f64::MIN_POSITIVE..f64::INFINITY, "a number above 0")?;
        self.learning_rate = rate.unwrap_or(if matches!(self.optimizer, Sgd | Adagrad) { 0.01 } else { 0.001 });
        if self.optimizer == Sgd {
            self.momentum = unread.number("momentum", 0.0..1.0, "from 0 to below 1")?.unwrap_or(0.0);
        }
        self.l2 = unread.number("l2", 0.0..f64::INFINITY, "a number from 0")?.unwrap_or(0.0);
        let decay = unread.number("weight_decay", 0.0..f64::INFINITY, "a number from 0")?;
        self.weight_decay = decay.unwrap_or(if self.optimizer == AdamW { 0.01 } else { 0.0 });
        self.batch_size = unread.count("batch_size", u32::MAX as usize)?.unwrap_or(self.batch_size);
        Ok(())
    }
}
