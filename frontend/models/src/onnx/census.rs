//! Counting the parts of a file before it is decoded, since two bytes of a file can become hundreds in memory.

use prost::encoding::{WireType, decode_key, decode_varint};

pub const MAX_PARTS: usize = 1 << 22;

/// The messages that hold lists, by the path that leads to them.
#[derive(Clone, Copy)]
enum Part {
    Model,
    Graph,
    Node,
    Attribute,
    ValueInfo,
    Type,
    TensorType,
    /// It holds no message that holds a list.
    Last,
}

impl Part {
    fn child(self, tag: u32) -> Option<Self> {
        Some(match (self, tag) {
            (Self::Model, 7) | (Self::Attribute, 6) => Self::Graph,
            (Self::Graph, 1) => Self::Node,
            (Self::Graph, 11 | 12) => Self::ValueInfo,
            (Self::Node, 5) => Self::Attribute,
            (Self::ValueInfo, 2) => Self::Type,
            (Self::Type, 1) => Self::TensorType,
            (Self::Graph | Self::Attribute, 5) | (Self::TensorType, 2) => Self::Last,
            _ => return None,
        })
    }
}

/// Whether the messages and strings of a model are within the limit, or `None` if the bytes are not a message.
pub fn is_within_limit(model: &[u8]) -> Option<bool> {
    let (mut pending, mut parts) = (vec![(Part::Model, model)], 0);
    while let Some((part, mut bytes)) = pending.pop() {
        while !bytes.is_empty() {
            let (tag, wire_type) = decode_key(&mut bytes).ok()?;
            let length = match wire_type {
                WireType::Varint => decode_varint(&mut bytes).ok().map(|_| 0)?,
                WireType::ThirtyTwoBit => 4,
                WireType::SixtyFourBit => 8,
                WireType::LengthDelimited => usize::try_from(decode_varint(&mut bytes).ok()?).ok()?,
                WireType::StartGroup | WireType::EndGroup => return None,
            };
            let content = bytes.split_off(..length)?;
            // Trees have a word for each node. A string of some length grows no more than a number does.
            let is_word = matches!((part, tag), (Part::Attribute, 9)) && length >= "LEAF".len();
            if wire_type == WireType::LengthDelimited && !is_word {
                parts += 1;
                if parts > MAX_PARTS {
                    return Some(false);
                }
                pending.extend(part.child(tag).filter(|_| length > 0).map(|child| (child, content)));
            }
        }
    }
    Some(true)
}
