//! Hugging Face models: a tokenizer, then a transformer encoder, then a head or a pooling.

mod activation;
mod classifier;
mod config;
mod encoder;
mod excerpt;
mod folder;
mod hub;
mod layers;
mod pooling;
mod sentence;
mod settings;
mod tokenizer;
mod vocabulary;
mod weights;

use std::path::Path;
use std::sync::Arc;

use tenrel_plan::tensor::{Function, Graph, Intake, Parameter};
use tenrel_plan::{Control, Result};

use self::config::{Config, Task};
use self::encoder::Encoder;
use self::folder::Folder;
use self::sentence::Pipeline;
pub use self::tokenizer::read_tokenizer;
use self::tokenizer::{Token, Tokenizer};
use self::weights::Weights;

pub fn import(name: &str, path: &Path, control: &Arc<Control>) -> Result<Function> {
    let root = Folder::open(path, control)?;
    let pipeline = Pipeline::read(&root)?;
    let config = Config::read(&pipeline.transformer)?;
    // What can be refused is refused before the weights are fetched.
    let task = if pipeline.pools() { Some(Task::Embed) } else { config.task()? };
    let weights = Weights::open(&pipeline.transformer, config.family.prefix())?;
    let (tokenizer, encoder) = rayon::join(|| Tokenizer::read(&pipeline, &config), || Encoder::read(&weights, &config));
    let (encoder, tokenizer) = (encoder?, Arc::new(tokenizer?));

    let parameter = Parameter { intake: Intake::Text(tokenizer.clone()), ..Parameter::new("text", Token::ty()) };
    let mut graph = Graph::default();
    let input = parameter.input(&mut graph, 0)?;
    let token = Token::of(&mut graph, input)?;
    let states = encoder.apply(&mut graph, &token)?;
    let outputs = match task.unwrap_or_else(|| classifier::guess_task(&weights, &config)) {
        Task::Classify => classifier::outputs(&mut graph, states, &weights, &config, &pipeline)?,
        Task::Embed => vec![pipeline.embed(&mut graph, states, &token, tokenizer.prompt_length()?)?],
    };
    root.finish();
    Function { name: name.into(), parameters: vec![parameter], graph, outputs }.compacted()
}
