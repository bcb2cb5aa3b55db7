//! The public face of an error.

use std::any::Any;
use std::fmt;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};

use crate::ErrorKind;

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a statement failed. The statement has changed nothing, and the session can go on.
#[derive(Clone, Debug)]
pub struct Error(pub(crate) tenrel_plan::Error);

impl Error {
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// One line that names the cause.
    pub fn message(&self) -> &str {
        &self.0.message
    }

    /// The bytes at fault, in the text that was given to [`crate::Session::sql`].
    pub fn span(&self) -> Option<Range<usize>> {
        self.0.span.clone()
    }

    /// What to try instead.
    pub fn help(&self) -> Option<&str> {
        self.0.help.as_deref()
    }

    /// Whether a change would repeat a key, or put NULL where that is not allowed. The kind is then `Data`.
    pub fn breaks_constraint(&self) -> bool {
        self.0.breaks_constraint
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.message())
    }
}

impl std::error::Error for Error {
    /// For the kind `Function`, what that function returned.
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        Some(&**self.0.cause.as_ref()?.0)
    }
}

/// Its first line.
pub(crate) fn panic_message(panic: &(dyn Any + Send)) -> &str {
    let message = panic.downcast_ref::<String>().map(String::as_str).or_else(|| panic.downcast_ref().copied());
    message.and_then(|message| message.lines().next()).unwrap_or("a panic")
}

/// Runs `work` on a stack that any statement within the limits fits, and turns a panic into an error.
pub(crate) fn guarded<T>(work: impl FnOnce() -> tenrel_plan::Result<T>) -> Result<T> {
    // Shared state is only ever replaced whole, so a panic leaves none half changed.
    let outcome = tenrel_datafusion::with_deep_stack(|| catch_unwind(AssertUnwindSafe(work)));
    outcome.unwrap_or_else(|panic| Err(tenrel_plan::Error::internal(panic_message(&*panic)))).map_err(Error)
}
