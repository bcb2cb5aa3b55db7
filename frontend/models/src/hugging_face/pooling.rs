//! From the states of a text's tokens to one vector.

use itertools::Itertools;
use serde::Deserialize;
use tenrel_plan::Result;
use tenrel_plan::tensor::{Binary, Element, Graph, Pooling, TensorId, Unary};

use super::folder::Folder;
use super::settings::Settings;
use super::tokenizer::Token;

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Mode {
    Cls,
    Max,
    Mean,
    #[serde(rename = "mean_sqrt_len_tokens")]
    MeanSqrtLength,
    WeightedMean,
    LastToken,
}

/// Older files have a flag for each mode. The vectors are joined in this order.
const FLAGS: [(&str, Mode); 6] = [
    ("pooling_mode_cls_token", Mode::Cls),
    ("pooling_mode_max_tokens", Mode::Max),
    ("pooling_mode_mean_tokens", Mode::Mean),
    ("pooling_mode_mean_sqrt_len_tokens", Mode::MeanSqrtLength),
    ("pooling_mode_weightedmean_tokens", Mode::WeightedMean),
    ("pooling_mode_lasttoken", Mode::LastToken),
];

pub struct Pooler {
    modes: Vec<Mode>,
    includes_prompt: bool,
}

impl Pooler {
    pub fn mean() -> Self {
        Self { modes: vec![Mode::Mean], includes_prompt: true }
    }

    pub fn read(folder: &Folder) -> Result<Self> {
        let settings = Settings::read(folder, "config.json")?;
        let mut modes = vec![];
        match settings.get::<serde_json::Value>("pooling_mode")? {
            Some(named) if named.is_array() => modes = settings.require("pooling_mode")?,
            Some(_) => modes.push(settings.require("pooling_mode")?),
            None => {
                for (flag, mode) in FLAGS {
                    modes.extend(settings.or(flag, false)?.then_some(mode));
                }
            }
        }
        if modes.is_empty() {
            modes.push(Mode::Mean);
        }
        Ok(Self { modes, includes_prompt: settings.or("include_prompt", true)? })
    }

    pub fn apply(&self, graph: &mut Graph, states: TensorId, token: &Token, prompt_length: usize) -> Result<TensorId> {
        let skipped = if self.includes_prompt { 0 } else { prompt_length };
        let vectors: Vec<_> = self.modes.iter().map(|&mode| pool(graph, mode, states, token, skipped)).try_collect()?;
        graph.concat(&vectors, 0)
    }
}

/// Leaves out the first `skipped` tokens.
fn pool(graph: &mut Graph, mode: Mode, states: TensorId, token: &Token, skipped: usize) -> Result<TensorId> {
    let position = graph.position_of_item(states)?;
    let counts = (skipped > 0).then(|| graph.number_with(Binary::LessOrEqual, skipped as f64, position)).transpose()?;
    match mode {
        Mode::Cls if skipped == 0 => graph.pool(Pooling::First, states),
        Mode::Cls => {
            let is_first = graph.with_number(Binary::Equal, position, skipped as f64)?;
            pool_where(graph, Pooling::Sum, states, Some(is_first))
        }
        Mode::LastToken => {
            let is_last = graph.with_number(Binary::Equal, token.following, 0.0)?;
            pool_where(graph, Pooling::Sum, states, Some(is_last))
        }
        Mode::Max => pool_where(graph, Pooling::Max, states, counts),
        Mode::Mean | Mode::MeanSqrtLength => {
            let sum = pool_where(graph, Pooling::Sum, states, counts)?;
            let mut count = graph.count_items(states, Element::F32)?;
            if skipped > 0 {
                count = graph.with_number(Binary::Subtract, count, skipped as f64)?;
                count = graph.with_number(Binary::Max, count, 1.0)?;
            }
            let divisor = if matches!(mode, Mode::Mean) { count } else { graph.unary(Unary::Sqrt, count)? };
            graph.binary(Binary::Divide, sum, divisor)
        }
        Mode::WeightedMean => {
            let weight = graph.cast(position, Element::F32)?;
            let weight = graph.with_number(Binary::Add, weight, 1.0)?;
            let weighted = graph.binary(Binary::Multiply, states, weight)?;
            let sum = pool_where(graph, Pooling::Sum, weighted, counts)?;
            let total = pool_where(graph, Pooling::Sum, weight, counts)?;
            let total = graph.with_number(Binary::Max, total, 1.0)?;
            graph.binary(Binary::Divide, sum, total)
        }
    }
}

fn pool_where(graph: &mut Graph, pooling: Pooling, items: TensorId, condition: Option<TensorId>) -> Result<TensorId> {
    let Some(condition) = condition else { return graph.pool(pooling, items) };
    let neutral = graph.scalar(Element::F32, if pooling == Pooling::Max { f64::NEG_INFINITY } else { 0.0 })?;
    let chosen = graph.select(condition, items, neutral)?;
    graph.pool(pooling, chosen)
}
