//! From one text, or a pair, to the sequence that the network reads.

use std::borrow::Cow;
use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::compute::cast;
use arrow::datatypes::DataType;
use itertools::Itertools;
use serde::{Deserialize, Serialize};
use tenrel_plan::tensor::{Data, Element, Graph, MAX_ITEMS, TensorId, TensorType, write_sequences};
use tenrel_plan::{Assurance, BatchFunction, Error, ErrorKind, Result, cbor};
use tokenizers::utils::truncation::truncate_encodings;
use tokenizers::{Encoding, Model, OffsetType, PostProcessor, PreTokenizer, TruncationDirection, TruncationParams};

use super::config::Config;
use super::excerpt::{excerpt, pieces};
use super::sentence::Pipeline;
use super::settings::Settings;
use super::vocabulary;
use crate::damaged;

/// What the network knows of a token. An item of the sequence is these four numbers.
pub struct Token {
    pub id: TensorId,
    /// Which text of a pair it belongs to.
    pub segment: TensorId,
    /// Its row in the table of positions.
    pub position: TensorId,
    /// How many tokens come after it.
    pub following: TensorId,
}

impl Token {
    pub fn ty() -> TensorType {
        TensorType::new(Element::I64, [4])
    }

    pub fn of(graph: &mut Graph, item: TensorId) -> Result<Self> {
        let [id, segment, position, following] = [0, 1, 2, 3].map(|field| graph.pick(item, 0, field));
        Ok(Self { id: id?, segment: segment?, position: position?, following: following? })
    }
}

#[derive(Serialize, Deserialize)]
pub struct Tokenizer {
    #[serde(with = "as_json")]
    library: tokenizers::Tokenizer,
    prompt: String,
    /// The most tokens in a row, the special ones included.
    limit: usize,
    side: TruncationDirection,
    /// The number of token types, if the network is told them.
    segments: Option<usize>,
    /// See [`Config::padding`].
    padding: Option<usize>,
    first_position: usize,
}

/// The library reads only its own JSON.
mod as_json {
    use serde::{Deserialize, Deserializer, Serializer, de, ser};

    pub fn serialize<S: Serializer>(library: &tokenizers::Tokenizer, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&library.to_string(false).map_err(ser::Error::custom)?)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<tokenizers::Tokenizer, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(de::Error::custom)
    }
}

/// Reads what a database has kept of one.
pub fn read_tokenizer(stored: &[u8]) -> Result<Arc<dyn BatchFunction>> {
    guarded(|| Ok(Arc::new(cbor::decode::<Tokenizer>(stored)?) as _))
}

/// The library trusts its files, and panics on some damage that it cannot be asked about beforehand.
fn guarded<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| Err(damaged("the tokenizer's files are damaged")))
}

impl Tokenizer {
    pub fn read(pipeline: &Pipeline, config: &Config) -> Result<Self> {
        let folder = &pipeline.transformer;
        let options = Settings::optional(folder, "tokenizer_config.json")?;
        let sentence = Settings::optional(folder, "sentence_bert_config.json")?;
        let mut library = guarded(|| vocabulary::read(folder, config, &options))?;
        if sentence.or("do_lower_case", false)? {
            vocabulary::lower_case(&mut library)?;
        }
        let side = match options.get::<String>("truncation_side")?.as_deref() {
            None => library.get_truncation().map_or(TruncationDirection::Right, |truncation| truncation.direction),
            Some("right") => TruncationDirection::Right,
            Some("left") => TruncationDirection::Left,
            Some(other) => return Err(options.unsupported(format!("truncation on the side `{other}`"))),
        };
        library.with_truncation(None).map_err(vocabulary::fault)?;
        // "No limit" is written as 1e30.
        let stated = sentence.get::<f64>("max_seq_length")?.or(options.get("model_max_length")?);
        let stated = stated.or(options.get("max_len")?).map_or(usize::MAX, |limit| limit as usize);
        let has_segments = vocabulary::gives_segments(config, &options)?;
        let tokenizer = Self {
            library,
            prompt: pipeline.prompt()?,
            limit: stated.min(config.positions - config.first_position()).min(MAX_ITEMS),
            side,
            segments: config.token_types.filter(|_| has_segments),
            padding: config.padding,
            first_position: config.first_position(),
        };
        guarded(|| tokenizer.check(config))?;
        Ok(tokenizer)
    }

    fn check(&self, config: &Config) -> Result<()> {
        if self.limit <= self.special_tokens(true) {
            return Err(damaged(format!("a length of {} tokens leaves no room for text", self.limit)));
        }
        let samples = [self.encode("", None)?, self.encode("a \u{10fffd}", Some("b"))?];
        if samples[0].is_empty() {
            return Err(Error::unsupported("a tokenizer that adds no token such as [CLS] is not supported"));
        }
        let known = self.library.get_vocab(true).into_values();
        match known.chain(samples.iter().flat_map(|sample| sample.get_ids()).copied()).max() {
            Some(id) if id as usize >= config.words => {
                Err(damaged(format!("the tokenizer has the id {id}, but the network has only {} words", config.words)))
            }
            _ => self.append(&samples[0], &mut vec![]),
        }
    }

    /// The tokens that the prompt takes, with the special one before it.
    pub fn prompt_length(&self) -> Result<usize> {
        if self.prompt.is_empty() {
            return Ok(0);
        }
        let alone = self.encode("", None)?;
        Ok(alone.len() - usize::from(alone.get_special_tokens_mask().last() == Some(&1)))
    }

    fn special_tokens(&self, is_pair: bool) -> usize {
        self.library.get_post_processor().map_or(0, |processor| processor.added_tokens(is_pair))
    }

    fn encode(&self, first: &str, second: Option<&str>) -> Result<Encoding> {
        let first = if self.prompt.is_empty() { Cow::from(first) } else { Cow::from(self.prompt.clone() + first) };
        let shortened = |text: &str, segment| {
            let text = excerpt(text, self.limit, self.side, |text| self.split(text, segment, None))?;
            self.split(&text, segment, Some(self.limit))
        };
        let join = || {
            let max_length = self.limit - self.special_tokens(second.is_some());
            let truncation = TruncationParams { max_length, direction: self.side, ..Default::default() };
            let (mut head, mut tail) = (shortened(&first, 0)?, second.map(|text| shortened(text, 1)).transpose()?);
            // An odd token goes to the longer text, and two that both reach the limit no longer show which that is.
            if let Some((tail, second)) = tail.as_mut().zip(second)
                && max_length % 2 == 1
                && head.len().min(tail.len()) >= self.limit
            {
                let shorter = if self.count(&first)? > self.count(second)? { tail } else { &mut head };
                shorter.truncate(max_length / 2, 0, self.side);
            }
            let (mut first, mut second) = truncate_encodings(head, tail, &truncation)?;
            // The library would pair every part that is cut from one text with every part of the other.
            second.iter_mut().chain([&mut first]).for_each(|encoding| encoding.set_overflowing(vec![]));
            self.library.post_process(first, second, true)
        };
        join().map_err(|error| damaged(format!("the tokenizer fails: {error}")))
    }

    fn count(&self, text: &str) -> tokenizers::Result<usize> {
        pieces(text).map(|piece| Ok(self.split(piece, 0, Some(usize::MAX))?.len())).sum()
    }

    /// The tokens of one text, with no special ones: all with their offsets, or the words that reach a `limit`.
    fn split(&self, text: &str, segment: u32, limit: Option<usize>) -> tokenizers::Result<Encoding> {
        let library = &self.library;
        let mut words = library.get_added_vocabulary().extract_and_normalize(library.get_normalizer(), text);
        if let Some(splitter) = library.get_pre_tokenizer() {
            splitter.pre_tokenize(&mut words)?;
        }
        library.get_model().tokenize_in_pretokenized(&mut words, limit.map(|limit| (limit, self.side)))?;
        words.into_encoding(None, segment, if limit.is_some() { OffsetType::None } else { OffsetType::Byte })
    }

    /// Writes the fields of each [`Token`].
    fn append(&self, encoding: &Encoding, items: &mut Vec<i64>) -> Result<()> {
        let mut positions = self.first_position..;
        for (number, (&id, &segment)) in encoding.get_ids().iter().zip(encoding.get_type_ids()).enumerate() {
            let segment = match self.segments {
                Some(count) if segment as usize >= count => {
                    let message = format!("a text has the token type {segment}, but the network has only {count}");
                    return Err(Error::new(ErrorKind::Data, message));
                }
                Some(_) => segment,
                None => 0,
            };
            let position = self.padding.filter(|&padding| padding == id as usize).or_else(|| positions.next());
            let following = encoding.len() - 1 - number;
            items.extend([id.into(), segment.into(), position.unwrap_or_default() as i64, following as i64]);
        }
        Ok(())
    }
}

impl BatchFunction for Tokenizer {
    fn name(&self) -> &str {
        "tokenize"
    }

    fn is_pure(&self) -> bool {
        true
    }

    /// Ids and positions were checked against the network when it was loaded. A second text may lack a token type.
    fn assurance(&self, texts: usize) -> Assurance {
        if self.segments.is_none_or(|types| types >= texts) { Assurance::WithModel } else { Assurance::None }
    }

    fn stored(&self) -> Result<Vec<u8>> {
        cbor::encode(self)
    }

    fn call(&self, arguments: &[ArrayRef], rows: usize) -> Result<ArrayRef> {
        let columns: Vec<_> = arguments.iter().map(|texts| cast(texts, &DataType::Utf8View)).try_collect()?;
        let columns = columns.iter().map(|texts| texts.as_string_view()).collect_vec();
        let (mut items, mut lengths) = (vec![], vec![0; rows]);
        for row in (0..rows).filter(|&row| columns.iter().all(|texts| texts.is_valid(row))) {
            let encoding =
                guarded(|| self.encode(columns[0].value(row), columns.get(1).map(|texts| texts.value(row))))?;
            self.append(&encoding, &mut items)?;
            lengths[row] = encoding.len();
        }
        write_sequences(Data::I64(items), &lengths, &Token::ty().shape)
    }
}

impl fmt::Debug for Tokenizer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Tokenizer").field("limit", &self.limit).finish_non_exhaustive()
    }
}
