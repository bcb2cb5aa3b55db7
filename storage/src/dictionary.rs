//! The distinct strings of a column, in order of arrival, so that a code keeps its meaning in later versions.

use std::hash::BuildHasher;
use std::sync::Arc;

use arrow::array::{Array, AsArray, StringViewArray, UInt16Array};
use arrow::compute::concat;
use arrow::datatypes::DataType;
use hashbrown::{DefaultHashBuilder, HashTable};
use tenrel_plan::Result;

const MAX_ENTRIES: usize = 1 << 16;
/// With fewer entries than this, it is too early to say that a column's strings hardly repeat.
const ENTRIES_AS_EVIDENCE: usize = 4096;
/// Each append may add a buffer of characters; past this many they are gathered into one.
const MAX_BUFFERS: usize = 16;

#[derive(Debug)]
pub struct Dictionary {
    values: StringViewArray,
    codes: HashTable<u16>,
    hasher: DefaultHashBuilder,
}

impl Dictionary {
    pub fn new() -> Self {
        Self { values: StringViewArray::new_null(0), codes: HashTable::new(), hasher: DefaultHashBuilder::default() }
    }

    /// Never empty, so that the code 0, which lies under each NULL, can always be looked up.
    pub fn values(&self) -> StringViewArray {
        if self.values.is_empty() { StringViewArray::from(vec![""]) } else { self.values.clone() }
    }

    pub fn entries(&self) -> &StringViewArray {
        &self.values
    }

    pub fn bytes(&self) -> usize {
        self.values.get_buffer_memory_size()
    }

    pub fn code_type(&self) -> DataType {
        if self.values.len() <= 1 << 8 { DataType::UInt8 } else { DataType::UInt16 }
    }

    /// The codes of `strings`, and the dictionary that has them all. `None` if a dictionary does not pay
    /// for a column that has been given `rows` strings, these included.
    pub fn encode(
        self: &Arc<Self>,
        strings: &StringViewArray,
        rows: usize,
    ) -> Result<Option<(Arc<Self>, UInt16Array)>> {
        let known = self.values.len();
        let limit = (rows / 10 * 9).clamp(ENTRIES_AS_EVIDENCE.max(known), MAX_ENTRIES);
        // New strings are kept apart, so that an append that brings none copies nothing.
        let (mut added, mut added_codes) = (Vec::<&str>::new(), HashTable::<u16>::new());
        let mut codes = vec![0; strings.len()];
        for (slot, string) in codes.iter_mut().zip(strings) {
            let Some(string) = string else { continue };
            let hash = self.hasher.hash_one(string);
            let found = (self.codes.find(hash, |&code| self.values.value(code.into()) == string))
                .or_else(|| added_codes.find(hash, |&code| added[usize::from(code) - known] == string));
            *slot = match found {
                Some(&code) => code,
                None if known + added.len() == limit => return Ok(None),
                None => {
                    let code = (known + added.len()) as u16;
                    added.push(string);
                    added_codes
                        .insert_unique(hash, code, |&code| self.hasher.hash_one(added[usize::from(code) - known]));
                    code
                }
            };
        }
        let dictionary = if added.is_empty() { self.clone() } else { Arc::new(self.extended(&added)?) };
        Ok(Some((dictionary, UInt16Array::new(codes.into(), strings.nulls().cloned()))))
    }

    pub fn extended(&self, added: &[&str]) -> Result<Self> {
        let values = concat(&[&self.values, &StringViewArray::from_iter_values(added).gc()])?;
        let values = values.as_string_view();
        let values = if values.data_buffers().len() > MAX_BUFFERS { values.gc() } else { values.clone() };
        let hash = |&code: &u16| self.hasher.hash_one(values.value(code.into()));
        let mut codes = self.codes.clone();
        for code in (self.values.len()..values.len()).map(|code| code as u16) {
            codes.insert_unique(hash(&code), code, hash);
        }
        Ok(Self { values, codes, hasher: self.hasher.clone() })
    }
}
