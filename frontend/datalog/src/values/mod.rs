//! Values while a program runs. Symbols, records and branches are numbers, given out by tables that only grow.

mod columns;
mod external;
mod functions;
mod numbers;
mod patterns;
mod tables;
mod text;

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use parking_lot::{Mutex, RwLock, RwLockReadGuard, RwLockWriteGuard};
use tenrel_plan::{Control, Error, Result};

pub use self::columns::{Rows, append_words};
pub use self::external::{External, Reducing, Translation};
pub use self::functions::Operation;
pub use self::tables::{NIL, Tables};
pub use self::text::{Style, excerpt};
use crate::Dialect;
use crate::declare::Types;
use crate::dialect::Kind;
use crate::syntax::ast::Constant;

const MAX_WARNINGS: usize = 20;

/// A value of any kind: an integer extended to 64 bits, the bits of an `f64`, or a number from a table.
pub type Word = u64;

pub struct Values {
    pub dialect: Dialect,
    pub types: Arc<Types>,
    pub control: Arc<Control>,
    tables: RwLock<Tables>,
    patterns: patterns::Patterns,
    counter: AtomicU64,
    warnings: Mutex<Vec<String>>,
}

impl fmt::Debug for Values {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Values").finish_non_exhaustive()
    }
}

impl Values {
    pub fn new(dialect: Dialect, types: Arc<Types>, control: Arc<Control>) -> Result<Self> {
        let (tables, (patterns, counter, warnings)) = (RwLock::new(Tables::new(&control)?), Default::default());
        Ok(Self { dialect, types, control, tables, patterns, counter, warnings })
    }

    pub fn read(&self) -> RwLockReadGuard<'_, Tables> {
        self.tables.read()
    }

    pub fn write(&self) -> RwLockWriteGuard<'_, Tables> {
        self.tables.write()
    }

    pub fn warn(&self, message: impl FnOnce() -> String) {
        let mut warnings = self.warnings.lock();
        if warnings.len() < MAX_WARNINGS {
            let message = message();
            if !warnings.contains(&message) {
                warnings.push(message);
            }
        }
    }

    pub fn take_warnings(&self) -> Vec<String> {
        std::mem::take(&mut self.warnings.lock())
    }

    pub fn constant(&self, constant: &Constant, kind: Kind) -> Result<Word> {
        let range = self.dialect.range(kind);
        match *constant {
            Constant::Symbol(ref text) => self.write().symbol(text.as_bytes()),
            Constant::Nil => Ok(NIL),
            Constant::Float(ref text) => self.dialect.parse(text.as_bytes(), kind),
            Constant::Integer(value) | Constant::Bits(value) if kind.is_float() => Ok(self.dialect.float(value as f64)),
            Constant::Bits(value) if kind == Kind::Number && (range.end..2 * range.end).contains(&value) => {
                Ok((value - 2 * range.end) as Word)
            }
            Constant::Integer(value) | Constant::Bits(value) | Constant::Unsigned(value) => {
                match range.contains(&value) {
                    true => Ok(value as Word),
                    false => Err(Error::invalid(format!(
                        "{value} does not fit {} of {} bits",
                        kind.noun(),
                        self.dialect.bits()
                    ))),
                }
            }
        }
    }
}
