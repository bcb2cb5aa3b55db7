//! The transformer encoder that BERT, DistilBERT and RoBERTa share, for one token.

use rayon::prelude::*;
use tenrel_plan::Result;
use tenrel_plan::tensor::{Binary, Graph, TensorId};

use super::activation::Activation;
use super::config::{Config, Family};
use super::layers::{Linear, Norm};
use super::tokenizer::Token;
use super::weights::{Weight, Weights};

/// The names of a layer's parts, in the order of [`Layer`]'s fields.
const BERT: [&str; 8] = [
    "attention.self.query",
    "attention.self.key",
    "attention.self.value",
    "attention.output.dense",
    "attention.output.LayerNorm",
    "intermediate.dense",
    "output.dense",
    "output.LayerNorm",
];
const DISTILBERT: [&str; 8] = [
    "attention.q_lin",
    "attention.k_lin",
    "attention.v_lin",
    "attention.out_lin",
    "sa_layer_norm",
    "ffn.lin1",
    "ffn.lin2",
    "output_layer_norm",
];

pub struct Encoder {
    embeddings: Embeddings,
    layers: Vec<Layer>,
}

impl Encoder {
    pub fn read(weights: &Weights, config: &Config) -> Result<Self> {
        let layers = || (0..config.layers).into_par_iter().map(|number| Layer::read(weights, config, number)).collect();
        let (embeddings, layers): (_, Vec<_>) = rayon::join(|| Embeddings::read(weights, config), layers);
        Ok(Self { embeddings: embeddings?, layers: layers.into_iter().collect::<Result<_>>()? })
    }

    /// The last hidden state of a token.
    pub fn apply(&self, graph: &mut Graph, token: &Token) -> Result<TensorId> {
        let state = self.embeddings.apply(graph, token)?;
        self.layers.iter().try_fold(state, |state, layer| layer.apply(graph, state))
    }
}

struct Embeddings {
    words: Weight,
    types: Option<Weight>,
    positions: Weight,
    norm: Norm,
}

impl Embeddings {
    fn read(weights: &Weights, config: &Config) -> Result<Self> {
        let table = |name, rows| weights.read(&format!("embeddings.{name}_embeddings.weight"), &[rows, config.width]);
        Ok(Self {
            words: table("word", config.words)?,
            types: config.token_types.map(|rows| table("token_type", rows)).transpose()?,
            positions: table("position", config.positions)?,
            norm: Norm::read(weights, "embeddings.LayerNorm", config)?,
        })
    }

    fn apply(&self, graph: &mut Graph, token: &Token) -> Result<TensorId> {
        let look_up = |graph: &mut Graph, table: &Weight, row| {
            let table = table.add_to(graph)?;
            graph.gather(table, row)
        };
        let mut word = look_up(graph, &self.words, token.id)?;
        if let Some(types) = &self.types {
            let segment = look_up(graph, types, token.segment)?;
            word = graph.binary(Binary::Add, word, segment)?;
        }
        let position = look_up(graph, &self.positions, token.position)?;
        self.norm.apply(graph, word, position)
    }
}

struct Layer {
    query: Linear,
    key: Linear,
    value: Linear,
    mix: Linear,
    attention_norm: Norm,
    expand: Linear,
    contract: Linear,
    output_norm: Norm,
    heads: usize,
    activation: Activation,
}

impl Layer {
    fn read(weights: &Weights, config: &Config, number: usize) -> Result<Self> {
        let (stack, parts) =
            if config.family == Family::DistilBert { ("transformer", DISTILBERT) } else { ("encoder", BERT) };
        let [query, key, value, mix, attention_norm, expand, contract, output_norm] =
            parts.map(|part| format!("{stack}.layer.{number}.{part}"));
        let square = |name: &str| Linear::read(weights, name, config.width, config.width);
        Ok(Self {
            query: square(&query)?,
            key: square(&key)?,
            value: square(&value)?,
            mix: square(&mix)?,
            attention_norm: Norm::read(weights, &attention_norm, config)?,
            expand: Linear::read(weights, &expand, config.width, config.inner_width)?,
            contract: Linear::read(weights, &contract, config.inner_width, config.width)?,
            output_norm: Norm::read(weights, &output_norm, config)?,
            heads: config.heads,
            activation: config.activation,
        })
    }

    fn apply(&self, graph: &mut Graph, state: TensorId) -> Result<TensorId> {
        let attended = self.attend(graph, state)?;
        let state = self.attention_norm.apply(graph, attended, state)?;
        let inner = self.expand.apply(graph, state)?;
        let inner = self.activation.apply(graph, inner)?;
        let change = self.contract.apply(graph, inner)?;
        self.output_norm.apply(graph, change, state)
    }

    fn attend(&self, graph: &mut Graph, state: TensorId) -> Result<TensorId> {
        let width = graph.ty(state).size();
        let by_head = [self.heads, width / self.heads];
        let query = self.query.apply(graph, state)?;
        let query = graph.scale(query, (by_head[1] as f64).sqrt().recip())?;
        let (key, value) = (self.key.apply(graph, state)?, self.value.apply(graph, state)?);
        let [query, key, value] = [query, key, value].map(|part| graph.reshape(part, &by_head));
        let context = graph.attention([query?, key?, value?], None)?;
        let context = graph.reshape(context, &[width])?;
        self.mix.apply(graph, context)
    }
}
