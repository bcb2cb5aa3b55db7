//! Writes ONNX messages field by field, for graphs that no exporter would write.

use prost::encoding::{WireType, encode_key, encode_varint};

#[derive(Clone, Default)]
pub struct Message(pub Vec<u8>);

impl AsRef<[u8]> for Message {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl Message {
    pub fn number(mut self, tag: u32, value: i64) -> Self {
        encode_key(tag, WireType::Varint, &mut self.0);
        encode_varint(value as u64, &mut self.0);
        self
    }

    pub fn field(mut self, tag: u32, value: impl AsRef<[u8]>) -> Self {
        encode_key(tag, WireType::LengthDelimited, &mut self.0);
        encode_varint(value.as_ref().len() as u64, &mut self.0);
        self.0.extend(value.as_ref());
        self
    }

    fn numbers(self, tag: u32, values: &[i64]) -> Self {
        values.iter().fold(self, |message, &value| message.number(tag, value))
    }

    pub fn fields(self, tag: u32, values: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Self {
        values.into_iter().fold(self, |message, value| message.field(tag, value))
    }

    /// Gives a node an attribute of one integer.
    pub fn with(self, name: &str, value: i64) -> Self {
        self.field(5, Self::default().field(1, name).number(3, value))
    }

    pub fn with_list(self, name: &str, values: &[i64]) -> Self {
        self.field(5, Self::default().field(1, name).numbers(8, values))
    }

    pub fn with_text(self, name: &str, text: &str) -> Self {
        self.field(5, Self::default().field(1, name).field(4, text))
    }

    pub fn with_graph(self, name: &str, graph: Self) -> Self {
        self.field(5, Self::default().field(1, name).field(6, graph))
    }
}

/// From text such as `y = Add x w`.
pub fn node(text: &str) -> Message {
    let (outputs, call) = text.split_once(" = ").unwrap();
    let mut words = call.split(' ');
    Message::default().field(4, words.next().unwrap()).fields(1, words).fields(2, outputs.split(' '))
}

/// A FLOAT tensor with no values yet.
pub fn header(name: &str, shape: &[i64]) -> Message {
    Message::default().numbers(1, shape).number(2, 1).field(8, name)
}

pub fn floats(name: &str, shape: &[i64], values: &[f32]) -> Message {
    header(name, shape).field(9, values.iter().flat_map(|value| value.to_le_bytes()).collect::<Vec<_>>())
}

pub fn integers(name: &str, shape: &[i64], values: &[i64]) -> Message {
    header(name, shape).number(2, 7).numbers(7, values)
}

/// A graph whose output is `y`.
pub fn graph(nodes: &[Message], weights: &[Message]) -> Message {
    Message::default().fields(1, nodes).fields(5, weights).field(12, Message::default().field(1, "y"))
}

/// A model whose input is the FLOAT tensor `x`. A length of -1 is open.
pub fn model(input: &[i64], nodes: &[Message], weights: &[Message]) -> Vec<u8> {
    let empty = Message::default;
    let shape =
        empty().fields(1, input.iter().map(|&n| if n < 0 { empty().field(2, "N") } else { empty().number(1, n) }));
    let input = empty().field(1, "x").field(2, empty().field(1, empty().number(1, 1).field(2, shape)));
    empty().number(1, 8).field(7, graph(nodes, weights).field(11, input)).field(8, empty().number(2, 18)).0
}
