//! What sentence-transformers puts around a network: a prompt, a pooling, dense layers and a normalisation.

use std::collections::HashMap;
use std::num::NonZeroUsize;

use serde::Deserialize;
use tenrel_plan::tensor::{Binary, Graph, Output, TensorId};
use tenrel_plan::{Error, ErrorKind, Result};

use super::activation::Activation;
use super::folder::Folder;
use super::layers::Linear;
use super::pooling::Pooler;
use super::settings::{Settings, read_json};
use super::tokenizer::Token;
use super::weights::Weights;
use crate::{damaged, within};

const MODULES: &str = "modules.json";
const MAX_MODULES: usize = 32;

#[derive(Deserialize)]
struct Module {
    path: String,
    #[serde(rename = "type")]
    class: String,
}

/// A module that follows the pooling.
enum Step {
    Dense(Folder),
    Normalize,
}

pub struct Pipeline {
    /// Where the network and its tokenizer are.
    pub transformer: Folder,
    /// Those of the whole model.
    pub settings: Settings,
    pooler: Option<Pooler>,
    steps: Vec<Step>,
}

impl Pipeline {
    pub fn read(root: &Folder) -> Result<Self> {
        let modules = read_json::<Vec<Module>>(root, MODULES)?.unwrap_or_default();
        if modules.len() > MAX_MODULES {
            return Err(Error::new(
                ErrorKind::Limit,
                format!("{MODULES}: it passes the limit of {MAX_MODULES} modules"),
            ));
        }
        let settings = Settings::optional(root, "config_sentence_transformers.json")?;
        let mut pipeline = Self { transformer: root.clone(), settings, pooler: None, steps: vec![] };
        for (number, Module { path, class }) in modules.iter().enumerate() {
            let folder = root.child(path).map_err(|error| within(MODULES, error))?;
            let name = class.strip_prefix("sentence_transformers.").and_then(|path| path.rsplit('.').next());
            match (name, pipeline.pools()) {
                (Some("Transformer"), _) if number == 0 => pipeline.transformer = folder,
                (Some("Pooling"), false) if number == 1 => pipeline.pooler = Some(Pooler::read(&folder)?),
                (Some("Dense"), true) => pipeline.steps.push(Step::Dense(folder)),
                (Some("Normalize"), true) => pipeline.steps.push(Step::Normalize),
                (Some("Dropout"), true) => {}
                _ => {
                    let message = format!("{MODULES}: `{class}` is not supported as module {number}");
                    return Err(Error::unsupported(message)
                        .with_help("the modules must be Transformer, Pooling, then any of Dense and Normalize"));
                }
            }
        }
        Ok(pipeline)
    }

    pub fn pools(&self) -> bool {
        self.pooler.is_some()
    }

    /// What goes before every text.
    pub fn prompt(&self) -> Result<String> {
        let Some(name) = self.settings.get::<String>("default_prompt_name")? else { return Ok(String::new()) };
        let prompt = self.settings.or("prompts", HashMap::<String, Option<String>>::new())?.remove(&name);
        prompt
            .map(Option::unwrap_or_default)
            .ok_or_else(|| self.settings.fault(damaged(format!("no prompt is called `{name}`"))))
    }

    pub fn embed(&self, graph: &mut Graph, states: TensorId, token: &Token, prompt_length: usize) -> Result<Output> {
        let mut value = self.pooler.as_ref().unwrap_or(&Pooler::mean()).apply(graph, states, token, prompt_length)?;
        for step in &self.steps {
            value = match step {
                Step::Dense(folder) => dense(graph, value, folder)?,
                Step::Normalize => graph.normalize(value, 2.0, &[0])?,
            };
        }
        if let Some(length) = self.settings.get::<NonZeroUsize>("truncate_dim")? {
            value = graph.slice(value, 0, 0, 1, length.get().min(graph.ty(value).size()))?;
        }
        Ok(Output { name: "embedding".into(), value, labels: None })
    }
}

fn dense(graph: &mut Graph, x: TensorId, folder: &Folder) -> Result<TensorId> {
    let (settings, weights) = (Settings::read(folder, "config.json")?, Weights::open(folder, "")?);
    settings.only("module_input_name", "sentence_embedding")?;
    settings.only("module_output_name", "sentence_embedding")?;
    let (inputs, outputs) = (graph.ty(x).size(), settings.require::<NonZeroUsize>("out_features")?.get());
    let read = if settings.or("bias", true)? { Linear::read } else { Linear::read_unbiased };
    let y = read(&weights, "linear", inputs, outputs)?.apply(graph, x)?;
    let y = Activation::read(&settings, "activation_function")?.unwrap_or(Activation::Tanh).apply(graph, y)?;
    if !settings.or("use_residual", false)? {
        return Ok(y);
    }
    let residual = if inputs == outputs {
        x
    } else {
        Linear::read_unbiased(&weights, "residual", inputs, outputs)?.apply(graph, x)?
    };
    graph.binary(Binary::Add, y, residual)
}
