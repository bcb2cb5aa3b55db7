//! The library functions of the language. Each takes the lock of the tables once for a batch.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use arrow::array::ArrayRef;
use arrow::datatypes::DataType;
use tenrel_plan::{Assurance, BatchFunction, Comparison, Result};

use super::columns::{array, words};
use super::tables::{MAX_TEXT_BYTES, too_long};
use super::{Values, Word, excerpt, numbers};
use crate::Dialect;
use crate::declare::BranchId;
use crate::dialect::Kind;

#[derive(Clone, Debug)]
pub enum Operation {
    Pack(Option<BranchId>, Vec<Kind>),
    /// Whether a value is of this branch, or a record but `nil`, with this many fields.
    IsShaped(Option<BranchId>, usize),
    /// 0 if there is no such field.
    Field(usize),
    Concatenate,
    Length,
    Substring,
    CompareSymbols(Comparison),
    /// The largest, or else the smallest.
    PickSymbol(bool),
    /// This and the next say whether they must hold or fail.
    Contains(bool),
    Match(bool),
    Parse(Kind),
    Format(Kind),
    /// From a float to an integer.
    Truncate(Kind),
    /// From double to single precision.
    Round,
    /// To a float, or from one.
    Reinterpret(Kind),
    Power(Kind),
    RangeLength(Kind),
    Counter,
    /// This and the next are on sets of bits.
    Union,
    Intersection,
}

#[derive(Debug)]
struct Function {
    operation: Operation,
    result: DataType,
    values: Arc<Values>,
}

impl Values {
    pub fn function(self: &Arc<Self>, operation: Operation, result: DataType) -> Arc<dyn BatchFunction> {
        Arc::new(Function { operation, result, values: self.clone() })
    }
}

impl BatchFunction for Function {
    fn name(&self) -> &str {
        match self.operation {
            Operation::Pack(..) => "pack",
            Operation::IsShaped(..) => "is_shaped",
            Operation::Field(_) => "field",
            Operation::Concatenate => "cat",
            Operation::Length => "strlen",
            Operation::Substring => "substr",
            Operation::CompareSymbols(_) => "compare_symbols",
            Operation::PickSymbol(true) => "max",
            Operation::PickSymbol(false) => "min",
            Operation::Contains(_) => "contains",
            Operation::Match(_) => "match",
            Operation::Parse(_) => "parse",
            Operation::Format(_) => "to_string",
            Operation::Truncate(_) => "truncate",
            Operation::Round => "round",
            Operation::Reinterpret(_) => "reinterpret",
            Operation::Power(_) => "power",
            Operation::RangeLength(_) => "range_length",
            Operation::Counter => "autoinc",
            Operation::Union => "bor",
            Operation::Intersection => "band",
        }
    }

    fn is_pure(&self) -> bool {
        !matches!(self.operation, Operation::Counter)
    }

    /// Running out of memory does not count, since it stops the whole program wherever it happens.
    fn assurance(&self, _: usize) -> Assurance {
        match self.operation {
            Operation::Parse(_) => Assurance::None,
            Operation::Match(_) | Operation::Power(_) if self.values.dialect == Dialect::Sql => Assurance::None,
            _ => Assurance::Total,
        }
    }

    fn call(&self, arguments: &[ArrayRef], rows: usize) -> Result<ArrayRef> {
        let columns = arguments.iter().map(words).collect::<Result<Vec<_>>>()?;
        array(&self.values.run(&self.operation, &columns, rows)?, &self.result)
    }
}

impl Values {
    fn run(&self, operation: &Operation, columns: &[Vec<Word>], rows: usize) -> Result<Vec<Word>> {
        let (dialect, mut text) = (self.dialect, vec![]);
        let first = || columns[0].iter().copied();
        let pairs = || first().zip(columns[1].iter().copied());
        let row = |row: usize| columns.iter().map(move |column| column[row]);
        match *operation {
            Operation::Pack(branch, ref kinds) => {
                let mut tables = self.write();
                (0..rows).map(|at| tables.pack(branch, row(at).zip(kinds.iter().copied()))).collect()
            }
            Operation::Concatenate => {
                let mut tables = self.write();
                let concatenate = |at| {
                    if row(at).map(|symbol| tables.text(symbol).len()).sum::<usize>() > MAX_TEXT_BYTES {
                        return Err(too_long());
                    }
                    text.clear();
                    row(at).for_each(|symbol| text.extend_from_slice(tables.text(symbol)));
                    tables.symbol(&text)
                };
                (0..rows).map(concatenate).collect()
            }
            Operation::Substring => {
                let mut tables = self.write();
                let cut = |((symbol, start), &count)| {
                    text.clear();
                    text.extend_from_slice(self.substring(tables.text(symbol), start, count));
                    tables.symbol(&text)
                };
                pairs().zip(&columns[2]).map(cut).collect()
            }
            Operation::Format(kind) => {
                let mut tables = self.write();
                let spell = |word| match kind {
                    Kind::Float => numbers::six_decimals(f64::from_bits(word)),
                    _ => numbers::integer(word, kind).to_string(),
                };
                first().map(|word| tables.symbol(spell(word).as_bytes())).collect()
            }
            Operation::Match(holds) => self.match_all(pairs(), holds),
            Operation::Parse(kind) => {
                let tables = self.read();
                first().map(|symbol| dialect.convert(tables.text(symbol), kind)).collect()
            }
            Operation::Power(kind) => pairs().map(|(base, exponent)| dialect.power(base, exponent, kind)).collect(),
            Operation::Counter => Ok((self.counter.fetch_add(rows as Word, Relaxed)..).take(rows).collect()),
            _ => Ok(self.look_up(operation, columns)),
        }
    }

    /// The operations that neither fail nor add to a table.
    fn look_up(&self, operation: &Operation, columns: &[Vec<Word>]) -> Vec<Word> {
        let (dialect, tables) = (self.dialect, self.read());
        let first = || columns[0].iter().copied();
        let pairs = || first().zip(columns[1].iter().copied());
        let texts = || pairs().map(|(a, b)| (tables.text(a), tables.text(b)));
        match *operation {
            Operation::IsShaped(branch, count) => {
                let fits = |(own, fields): (_, &[Word])| own == branch && fields.len() == count;
                first().map(|record| tables.unpack(record).is_some_and(fits).into()).collect()
            }
            Operation::Field(position) => first()
                .map(|record| tables.unpack(record).and_then(|(_, fields)| fields.get(position).copied()).unwrap_or(0))
                .collect(),
            Operation::Length => first().map(|symbol| self.starts(tables.text(symbol)).count() as Word).collect(),
            Operation::CompareSymbols(comparison) => texts().map(|(a, b)| comparison.holds(a.cmp(b)).into()).collect(),
            Operation::Contains(holds) => {
                texts().map(|(part, whole)| (memchr::memmem::find(whole, part).is_some() == holds).into()).collect()
            }
            Operation::PickSymbol(largest) => {
                let pick = |a, b| if (tables.text(b) > tables.text(a)) == largest { b } else { a };
                first()
                    .enumerate()
                    .map(|(row, symbol)| columns[1..].iter().map(|column| column[row]).fold(symbol, pick))
                    .collect()
            }
            Operation::Truncate(to) => first().map(|word| Dialect::truncate(f64::from_bits(word), to)).collect(),
            Operation::Reinterpret(to) if dialect == Dialect::Souffle => {
                let to_float = |word| f64::from(f32::from_bits(word as u32)).to_bits();
                let from_float = |word| Word::from((f64::from_bits(word) as f32).to_bits());
                first().map(|word| if to.is_float() { to_float(word) } else { from_float(word) }).collect()
            }
            Operation::RangeLength(kind) => {
                let step = |row: usize| columns.get(2).map(|steps| steps[row]);
                pairs().enumerate().map(|(row, (from, to))| dialect.range_length(from, to, step(row), kind)).collect()
            }
            Operation::Union => pairs().map(|(a, b)| a | b).collect(),
            Operation::Intersection => pairs().map(|(a, b)| a & b).collect(),
            // The type of the result does the rest.
            _ => first().collect(),
        }
    }

    /// Where each unit of a text starts: a byte for Soufflé, and a character for SQL.
    fn starts(&self, text: &[u8]) -> impl Iterator<Item = usize> {
        let (bytes, characters) = if self.dialect == Dialect::Souffle { (text.len(), 0) } else { (0, text.len()) };
        (0..bytes).chain((0..characters).filter(|&at| !(0x80..0xc0).contains(&text[at])))
    }

    /// A negative count is as large as can be.
    fn substring<'a>(&self, text: &'a [u8], start: Word, count: Word) -> &'a [u8] {
        let place = |text: &[u8], units: Word| self.starts(text).chain([text.len()]).nth(units as usize);
        let Some(from) = place(text, start) else {
            self.warn(|| format!("`substr` starts at {}, which is outside {}", start as i64, excerpt(text)));
            return &[];
        };
        let rest = &text[from..];
        &rest[..place(rest, count).unwrap_or(rest.len())]
    }

    /// For Soufflé, a malformed pattern neither holds nor fails.
    fn match_all(&self, pairs: impl Iterator<Item = (Word, Word)>, holds: bool) -> Result<Vec<Word>> {
        let (tables, mut last, mut results) = (self.read(), None, vec![]);
        for (symbol, text) in pairs {
            last.take_if(|(known, _)| *known != symbol);
            let (_, pattern) = last.get_or_insert_with(|| (symbol, self.patterns.get(symbol, tables.text(symbol))));
            results.push(match pattern {
                Ok(pattern) => (pattern.matches(tables.text(text))? == holds).into(),
                Err(error) if self.dialect == Dialect::Sql => return Err(error.clone()),
                Err(error) => {
                    self.warn(|| error.message.clone());
                    0
                }
            });
        }
        Ok(results)
    }
}
