//! The statements of a stream of bytes, in UTF-8 or UTF-16, each as soon as it has arrived.

use std::io::{self, BufReader, Bytes, Read};

use crate::shell::report::Report;
use crate::shell::split::{Splitter, Statement};

const MAX_STATEMENT_BYTES: usize = 256 << 20;

pub struct Script<'a, R> {
    characters: Characters<R>,
    name: Option<&'a str>,
    /// `None` once the input has ended.
    splitter: Option<Splitter>,
}

impl<'a, R: Read> Script<'a, R> {
    pub fn new(input: R, name: Option<&'a str>) -> Self {
        let characters = Characters { bytes: BufReader::new(input).bytes(), encoding: None, put_back: Vec::new() };
        Self { characters, name, splitter: Some(Splitter::new()) }
    }

    pub fn next_statement(&mut self) -> Result<Option<Statement>, Report> {
        let Some(splitter) = &mut self.splitter else { return Ok(None) };
        let fault = loop {
            match self.characters.next() {
                Ok(None) => return Ok(self.splitter.take().and_then(Splitter::finish)),
                Ok(Some('\0')) | Err(Fault::Malformed) => {
                    let (line, encoding) = (splitter.position().line, self.characters.encoding_name());
                    let report = Report::new(format!("line {line} is not valid {encoding} text"));
                    break report.with_help("save the script as UTF-8");
                }
                Err(Fault::Unreadable(error)) => break Report::new(format!("cannot read the script: {error}")),
                Ok(Some(_)) if splitter.pending_bytes() >= MAX_STATEMENT_BYTES => {
                    break Report::new(format!("a statement passes the limit of {} MB", MAX_STATEMENT_BYTES >> 20));
                }
                Ok(Some(character)) => {
                    if let Some(statement) = splitter.push(character) {
                        return Ok(Some(statement));
                    }
                }
            }
        };
        Err(fault.at(self.name, splitter.position()))
    }
}

#[derive(Clone, Copy)]
enum Encoding {
    Utf8,
    /// With the function that joins two bytes in its byte order.
    Utf16(fn([u8; 2]) -> u16),
}

enum Fault {
    Malformed,
    Unreadable(io::Error),
}

/// Never asks for a byte beyond the character that it returns, since a pipe may have none to give.
struct Characters<R> {
    bytes: Bytes<BufReader<R>>,
    encoding: Option<Encoding>,
    /// Read to find the encoding, in reverse order.
    put_back: Vec<u8>,
}

impl<R: Read> Characters<R> {
    fn next(&mut self) -> Result<Option<char>, Fault> {
        let encoding = match self.encoding {
            Some(encoding) => encoding,
            None => self.detect()?,
        };
        let Some(first) = self.byte()? else { return Ok(None) };
        let character = match encoding {
            Encoding::Utf8 if first.is_ascii() => Some(first.into()),
            Encoding::Utf8 => {
                let mut bytes = [first; 4];
                let length = (first.leading_ones() as usize).min(bytes.len());
                for byte in &mut bytes[1..length] {
                    *byte = self.needed_byte()?;
                }
                str::from_utf8(&bytes[..length]).ok().and_then(|text| text.chars().next())
            }
            Encoding::Utf16(unit) => {
                let mut units = [unit([first, self.needed_byte()?]), 0];
                if (0xD800..0xDC00).contains(&units[0]) {
                    units[1] = unit([self.needed_byte()?, self.needed_byte()?]);
                }
                char::decode_utf16(units).next().and_then(Result::ok)
            }
        };
        character.map(Some).ok_or(Fault::Malformed)
    }

    /// UTF-16 shows in its byte-order mark or, as SQL starts with ASCII, in a zero byte.
    fn detect(&mut self) -> Result<Encoding, Fault> {
        let start = [self.byte()?, self.byte()?];
        self.put_back = start.into_iter().flatten().rev().collect();
        Ok(*self.encoding.insert(match start {
            [Some(0xFF), Some(0xFE)] | [Some(1..), Some(0)] => Encoding::Utf16(u16::from_le_bytes),
            [Some(0xFE), Some(0xFF)] | [Some(0), Some(1..)] => Encoding::Utf16(u16::from_be_bytes),
            _ => Encoding::Utf8,
        }))
    }

    fn byte(&mut self) -> Result<Option<u8>, Fault> {
        self.put_back.pop().map(Ok).or_else(|| self.bytes.next()).transpose().map_err(Fault::Unreadable)
    }

    fn needed_byte(&mut self) -> Result<u8, Fault> {
        self.byte()?.ok_or(Fault::Malformed)
    }

    fn encoding_name(&self) -> &'static str {
        if matches!(self.encoding, Some(Encoding::Utf16(_))) { "UTF-16" } else { "UTF-8" }
    }
}
