//! Activations, by the names that configurations give them.

use tenrel_plan::Result;
use tenrel_plan::tensor::{Graph, TensorId, Unary};

use super::settings::Settings;

#[derive(Clone, Copy)]
pub enum Activation {
    Identity,
    Gelu,
    GeluTanh,
    Relu,
    Silu,
    Sigmoid,
    Tanh,
}

impl Activation {
    pub fn read(settings: &Settings, key: &str) -> Result<Option<Self>> {
        settings.get::<String>(key)?.map(|name| Self::named(&name, settings)).transpose()
    }

    /// `name` is that of `transformers`, or the path of a class of PyTorch.
    pub fn named(name: &str, settings: &Settings) -> Result<Self> {
        let short = name.strip_prefix("torch.").and_then(|path| path.rsplit('.').next()).unwrap_or(name);
        Ok(match short {
            "linear" | "Identity" => Self::Identity,
            "gelu" | "gelu_python" | "GELU" => Self::Gelu,
            "gelu_new" | "gelu_fast" | "gelu_accurate" | "gelu_pytorch_tanh" => Self::GeluTanh,
            "relu" | "ReLU" => Self::Relu,
            "silu" | "swish" | "SiLU" => Self::Silu,
            "sigmoid" | "Sigmoid" => Self::Sigmoid,
            "tanh" | "Tanh" => Self::Tanh,
            _ => return Err(settings.unsupported(format!("the activation `{name}`"))),
        })
    }

    pub fn apply(self, graph: &mut Graph, x: TensorId) -> Result<TensorId> {
        match self {
            Self::Identity => Ok(x),
            Self::Gelu => graph.gelu(x),
            Self::GeluTanh => graph.gelu_tanh(x),
            Self::Relu => graph.relu(x),
            Self::Silu => graph.swish(x, 1.0),
            Self::Sigmoid => graph.unary(Unary::Sigmoid, x),
            Self::Tanh => graph.unary(Unary::Tanh, x),
        }
    }
}
